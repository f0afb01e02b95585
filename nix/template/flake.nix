{
  description = "A repository with one Turnkey cell";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixpkgs-unstable";

  outputs =
    { self, nixpkgs }:
    let
      manifest = builtins.fromTOML (builtins.readFile ./greeting-deps.toml);
    in
    {
      packages = nixpkgs.lib.genAttrs [ "x86_64-linux" "aarch64-linux" ] (system: {
        # A package named NAME-cell appears in the view as external/NAME.
        greeting-cell = nixpkgs.legacyPackages.${system}.writeTextDir "message" "${manifest.message}\n";
      });
    };
}
