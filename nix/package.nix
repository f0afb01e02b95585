{
  lib,
  stdenv,
  rustPlatform,
  installShellFiles,
  makeWrapper,
  gitMinimal,
  nix,
}:
let
  manifest = (lib.importTOML ../Cargo.toml).package;

  # Only the machine's own fusermount3 is setuid. One from the store may come first on PATH.
  chooseFusermount = ''
    for helper in /run/wrappers/bin/fusermount3 /usr/bin/fusermount3 /bin/fusermount3; do
      if [ -u "$helper" ]; then export FUSERMOUNT_PATH="''${FUSERMOUNT_PATH:-$helper}"; fi
    done
  '';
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

  nativeBuildInputs = [
    installShellFiles
    makeWrapper
  ];

  # The end-to-end tests need /dev/fuse and a Nix store, and a build sandbox has neither.
  cargoTestFlags = [ "--lib" ];
  nativeCheckInputs = [ gitMinimal ];

  postInstall = lib.optionalString (stdenv.buildPlatform.canExecute stdenv.hostPlatform) ''
    installShellCompletion --cmd turnkey \
      --bash <($out/bin/turnkey completions bash) \
      --fish <($out/bin/turnkey completions fish) \
      --zsh <($out/bin/turnkey completions zsh)
    $out/bin/turnkey man >turnkey.1
    installManPage turnkey.1
  '';

  # A suffix, so that the user's own Nix and Git are preferred.
  postFixup = ''
    wrapProgram $out/bin/turnkey \
      --suffix PATH : ${
        lib.makeBinPath [
          gitMinimal
          nix
        ]
      } \
      --run ${lib.escapeShellArg chooseFusermount}
  '';

  meta = {
    inherit (manifest) description;
    license = lib.licenses.mit;
    mainProgram = "turnkey";
    platforms = lib.platforms.linux;
  };
}
