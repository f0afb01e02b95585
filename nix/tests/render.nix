# What the modules compute for the mounts in `json`, as text, with `builtins` alone.
{ json }:
let
  inherit (builtins)
    attrNames
    concatStringsSep
    filter
    isList
    mapAttrs
    ;
  service = import ../service.nix;

  given = builtins.fromJSON json;
  cfg = given // {
    accessPolicy = given.accessPolicy or "development";
    blockTimeout = given.blockTimeout or 300;
    mounts = mapAttrs (
      _: mount:
      {
        mountPoint = null;
        environment = { };
        accessPolicy = null;
        blockTimeout = null;
        allowOther = false;
        allowSteps = false;
      }
      // mount
    ) given.mounts;
  };
  git = "/usr";

  each = set: line: concatStringsSep "" (map (key: line key set.${key}) (attrNames set));
  setting = key: value: "${key}=${if isList value then concatStringsSep " " value else toString value}\n";
  ini = sections: each sections (name: section: "[${name}]\n${each section setting}");

  asNixosWould = unit: {
    Unit = unit.unitConfig // {
      Description = unit.description;
      After = unit.after;
    };
    Service = unit.serviceConfig // {
      Environment = [
        "PATH=${concatStringsSep ":" (map (prefix: "${prefix}/bin") unit.path)}"
      ]
      ++ unit.serviceConfig.Environment;
    };
    Install.WantedBy = unit.wantedBy;
  };
in
{
  commands = mapAttrs (_: service.command cfg) cfg.mounts;
  settings = service.settings cfg;
  complaints = map (check: check.message) (filter (check: !check.assertion) (service.assertions cfg));
  system = mapAttrs (_: unit: ini (asNixosWould unit)) (service.systemServices { inherit cfg git; });
  user = mapAttrs (_: ini) (
    service.userServices {
      inherit cfg git;
      profile = "/home/me/.nix-profile";
    }
  );
}
