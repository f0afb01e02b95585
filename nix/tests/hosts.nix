# Evaluates each module beside stand-ins for the options of NixOS and home-manager that it sets.
{ lib, pkgs }:
let
  inherit (lib) types;
  option = type: default: lib.mkOption { inherit type default; };
  list = option (types.listOf types.raw) [ ];
  set = option (types.attrsOf types.raw) { };

  evaluate =
    module: options: fuse:
    lib.evalModules {
      specialArgs = { inherit pkgs; };
      modules = [
        module
        {
          options = options // {
            assertions = list;
          };
          config.turnkey = { inherit fuse; };
        }
      ];
    };
in
{
  nixos = evaluate ../nixos.nix {
    environment.etc = set;
    environment.systemPackages = list;
    programs.fuse.enable = option types.bool false;
    programs.fuse.userAllowOther = option types.bool false;
    systemd.services = set;
  };
  home = evaluate ../home-manager.nix {
    home.packages = list;
    home.profileDirectory = option types.str "/home/me/.nix-profile";
    systemd.user.services = set;
    xdg.configFile = set;
  };
}
