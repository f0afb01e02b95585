# The flake that `Sandbox::flake` writes. Each cell is built from its own manifest.
{
  outputs = { self }:
    let
      inherit (builtins) attrNames concatStringsSep fromTOML readFile replaceStrings;
      quote = text: "'${replaceStrings [ "'" ] [ "'\\''" ] text}'";
      cell = name: manifest:
        let
          spec = fromTOML (readFile manifest);
          files = spec.files or { };
          write = path: "mkdir -p ${quote (dirOf path)}; printf %s ${quote files.${path}} >${quote path}";
        in
        derivation {
          inherit name;
          system = "@system@";
          builder = "/bin/sh";
          PATH = "/bin:/usr/bin:/run/current-system/sw/bin";
          args = [ "-ec" ''
            echo building ${name}
            hold=${quote "@holds@/${name}"}
            @pause@
            mkdir "$out"; cd "$out"
            ${concatStringsSep "\n" (map write (attrNames files))}
            ${spec.script or ""}
          '' ];
        };
    in
    { packages."@system@" = { @packages@ }; };
}
