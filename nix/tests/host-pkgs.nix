# Builds ../package.nix for real, without nixpkgs. `scripts/test-package` calls it.
#
# Each package here is a directory of links to this machine's copies of its own programs, so the
# build finds a program only if package.nix names the input that has it.
{
  # Holds NAME/bin for each package.
  packages,
  # A Cargo home that takes the crates of Cargo.lock from a directory.
  cargoHome,
  # Writable in the sandbox, so that the crates are compiled only once.
  targetDir,
  # The mtime that the sources get, by which Cargo tells one run of the script from the next.
  sourceTime,
  # An input to leave empty.
  without ? "",
}:
let
  inherit (builtins)
    any
    concatStringsSep
    functionArgs
    mapAttrs
    path
    readDir
    readFile
    stringLength
    substring
    ;

  isWithin = outer: inner: substring 0 (stringLength outer + 1) "${inner}/" == "${outer}/";

  lib = {
    importTOML = file: fromTOML (readFile file);
    optionalString = condition: text: if condition then text else "";
    makeBinPath = inputs: concatStringsSep ":" (map (input: "${input}/bin") inputs);
    fileset.unions = map toString;
    fileset.toSource =
      { root, fileset }:
      path {
        name = "source";
        path = root;
        filter = file: _: any (member: isWithin member file || isWithin file member) fileset;
      };
  };

  offered = mapAttrs (name: _: path { path = packages + "/${name}"; }) (readDir packages);

  buildRustPackage =
    attrs:
    derivation (
      attrs.env
      // {
        name = "${attrs.pname}-${attrs.version}";
        system = builtins.currentSystem;
        builder = "${offered.stdenv}/bin/bash";
        inherit (attrs) src postInstall cargoTestFlags;
        inherit sourceTime;
        PATH = lib.makeBinPath ([ offered.stdenv offered.rust ] ++ attrs.nativeBuildInputs);
        checkPath = lib.makeBinPath attrs.nativeCheckInputs;
        CARGO_HOME = cargoHome;
        CARGO_TARGET_DIR = targetDir;
        CARGO_INCREMENTAL = 0;
        args = [
          "-euc"
          ''
            export HOME=/homeless-shelter
            cp -r "$src" source && chmod -R u+w source && cd source
            find . -exec touch -h -d "@$sourceTime" {} +

            echo "Running phase: buildPhase"
            cargo build --offline --locked --bins
            mkdir -p "$out/bin"
            cp "$CARGO_TARGET_DIR/debug/turnkey" "$out/bin"

            echo "Running phase: checkPhase"
            PATH=$PATH:$checkPath cargo test --offline --locked $cargoTestFlags

            echo "Running phase: installPhase"
            eval "$postInstall"
          ''
        ];
      }
    );

  pkgs = offered // {
    inherit lib;
    ${without} = "/empty";
    rustPlatform = { inherit buildRustPackage; };
    stdenv.buildPlatform.canExecute = _: true;
    stdenv.hostPlatform = { };
  };
  package = import ../package.nix;
in
package (builtins.intersectAttrs (functionArgs package) pkgs)
