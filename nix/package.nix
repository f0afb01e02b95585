{
  lib,
  stdenv,
  rustPlatform,
  installShellFiles,
  gitMinimal,
  nix,
  libarchive,
  openssl,
  python3,
  unzip,
  zip,
  zstd,
}:
let
  manifest = (lib.importTOML ../Cargo.toml).package;
in
rustPlatform.buildRustPackage {
  pname = manifest.name;
  inherit (manifest) version;

  src = lib.fileset.toSource {
    root = ../.;
    fileset = lib.fileset.unions [
      ../Cargo.lock
      ../Cargo.toml
      ../README.md
      ../benches
      ../docs
      ../examples
      ../src
      ../tests
    ];
  };
  cargoLock.lockFile = ../Cargo.lock;

  nativeBuildInputs = [ installShellFiles ];

  # Compiled into the program, which looks here after PATH. It has no wrapper script, because a
  # shell stats its working directory, and that blocks inside a cell that is building.
  env.TURNKEY_PACKAGED_PATH = lib.makeBinPath [
    gitMinimal
    nix
  ];

  # The end-to-end tests need /dev/fuse and a Nix store, and a build sandbox has neither.
  cargoTestFlags = [ "--lib" ];
  nativeCheckInputs = [
    gitMinimal
    libarchive
    openssl
    python3
    unzip
    zip
    zstd
  ];

  postInstall = lib.optionalString (stdenv.buildPlatform.canExecute stdenv.hostPlatform) ''
    installShellCompletion --cmd turnkey \
      --bash <($out/bin/turnkey completions bash) \
      --fish <($out/bin/turnkey completions fish) \
      --zsh <($out/bin/turnkey completions zsh)
    $out/bin/turnkey man >turnkey.1
    installManPage turnkey.1
  '';

  meta = {
    inherit (manifest) description;
    license = lib.licenses.mit;
    mainProgram = "turnkey";
    platforms = lib.platforms.linux;
  };
}
