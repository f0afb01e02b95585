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
  options.turnkey.fuse = import ./options.nix { inherit lib pkgs; };

  config = lib.mkIf cfg.enable {
    assertions = service.assertions cfg;
    home.packages = [ cfg.package ];
    xdg.configFile."turnkey/config.toml".source =
      (pkgs.formats.toml { }).generate "turnkey-config.toml"
        (service.settings cfg);
    systemd.user.services = service.userServices {
      inherit cfg;
      inherit (pkgs) git;
      profile = config.home.profileDirectory;
    };
  };
}
