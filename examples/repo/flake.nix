# A repository with one cell. It has no inputs, so it needs no network; in exchange its builder
# takes the machine's own tools, which needs `sandbox = false`. A real one would use nixpkgs.
{
  outputs =
    { self }:
    let
      manifest = builtins.fromTOML (builtins.readFile ./greeting-deps.toml);
      packages = system: {
        greeting-cell = derivation {
          name = "greeting-${manifest.version}";
          inherit system;
          inherit (manifest) version build_seconds;
          PATH = "/usr/bin:/bin:/run/current-system/sw/bin";
          builder = "/bin/sh";
          args = [
            "-ec"
            ''
              echo "compiling greeting $version"
              sleep "$build_seconds"
              mkdir "$out"
              echo "hello from greeting $version" >"$out/message"
            ''
          ];
        };
      };
    in
    {
      packages.x86_64-linux = packages "x86_64-linux";
      packages.aarch64-linux = packages "aarch64-linux";
    };
}
