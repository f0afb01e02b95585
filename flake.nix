{
  description = "One view of a monorepo and its Nix-built dependencies";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixpkgs-unstable";

  outputs =
    { self, nixpkgs }:
    let
      forEachSystem =
        make:
        nixpkgs.lib.genAttrs [ "x86_64-linux" "aarch64-linux" ] (
          system: make nixpkgs.legacyPackages.${system} self.packages.${system}.default
        );
    in
    {
      packages = forEachSystem (pkgs: _: { default = pkgs.callPackage ./nix/package.nix { }; });
      apps = forEachSystem (
        _: turnkey: {
          default = {
            type = "app";
            program = "${turnkey}/bin/turnkey";
            meta.description = turnkey.meta.description;
          };
        }
      );
      checks = forEachSystem (pkgs: turnkey: import ./nix/checks.nix { inherit pkgs turnkey; });
      devShells = forEachSystem (
        pkgs: turnkey: { default = import ./nix/shell.nix { inherit pkgs turnkey; }; }
      );
      formatter = forEachSystem (pkgs: _: pkgs.nixfmt-tree);

      overlays.default = final: prev: { turnkey-fuse = final.callPackage ./nix/package.nix { }; };
      nixosModules.default.imports = [ ./nix/nixos.nix ];
      homeManagerModules.default.imports = [ ./nix/home-manager.nix ];
      homeModules = self.homeManagerModules;

      templates.default = {
        path = ./nix/template;
        description = "A repository with one Turnkey cell";
        welcomeText = "Run `git init && git add . && nix flake lock`, then `turnkey mount ../view`.";
      };
    };
}
