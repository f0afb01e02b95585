{
  config,
  lib,
  pkgs,
  ...
}:
let
  cfg = config.turnkey.fuse;
  service = import ./service.nix;
in
{
  options.turnkey.fuse = import ./options.nix {
    inherit lib pkgs;
    extraMountOptions.user = lib.mkOption {
      type = lib.types.strMatching "[A-Za-z0-9_][A-Za-z0-9_.@-]*";
      example = "me";
      description = "The user who owns the mount and runs its builds. NixOS only.";
    };
  };

  config = lib.mkIf cfg.enable {
    assertions = service.assertions cfg;
    environment.systemPackages = [ cfg.package ];
    environment.etc."turnkey/config.toml".source =
      (pkgs.formats.toml { }).generate "turnkey-config.toml"
        (service.settings cfg);
    programs.fuse.enable = true;
    programs.fuse.userAllowOther = lib.mkIf (lib.any (mount: mount.allowOther) (
      lib.attrValues cfg.mounts
    )) true;
    systemd.services = service.systemServices {
      inherit cfg;
      inherit (pkgs) git;
    };
  };
}
