# What the modules compute. It needs only `builtins`, so it can be tested without nixpkgs.
let
  inherit (builtins)
    attrNames
    concatMap
    concatStringsSep
    elem
    filter
    isString
    listToAttrs
    match
    replaceStrings
    split
    substring
    ;

  when = condition: list: if condition then list else [ ];

  # One word of a unit file, in which systemd would otherwise expand escapes and %specifiers.
  word =
    text: ''"${replaceStrings [ "\\" "\"" "\n" "\r" "%" ] [ "\\\\" "\\\"" "\\n" "\\r" "%%" ] text}"'';

  # A command line expands $variables as well.
  argument = text: word (replaceStrings [ "$" ] [ "$$" ] text);

  components = path: filter (part: isString part && part != "" && part != ".") (split "/" path);
  parent = path: dirOf "/${concatStringsSep "/" (components path)}";

  environment = variables: map (name: word "${name}=${variables.${name}}") (attrNames variables);

  command =
    cfg: mount:
    [
      "${cfg.package}/bin/turnkey"
      "mount"
      "--repo"
      mount.repo
    ]
    ++ when (mount.accessPolicy != null) [
      "--policy"
      mount.accessPolicy
    ]
    ++ when (mount.blockTimeout != null) [
      "--block-timeout"
      (toString mount.blockTimeout)
    ]
    ++ when mount.allowOther [ "--allow-other" ]
    ++ when mount.allowSteps [ "--allow-steps" ]
    ++ when (mount.mountPoint != null) [ mount.mountPoint ];

  # The paths whose filesystems must be mounted first. The mount point itself would name our own
  # mount. RequiresMountsFor has no way to spell a line break, and refuses "..".
  neededPaths =
    mount:
    filter (path: match ".*[\n\r].*" path == null && !elem ".." (components path)) (
      [ mount.repo ] ++ when (mount.mountPoint != null) [ (parent mount.mountPoint) ]
    );

  unitSection = cfg: mount: {
    Documentation = "man:turnkey(1)";
    RequiresMountsFor = concatStringsSep " " (map word (neededPaths mount));
    # A repository that is not cloned or unlocked yet fails the start, so keep trying until it is.
    StartLimitIntervalSec = 0;
    # The daemon reads these from config.toml. Here they make a change restart it.
    X-Turnkey-Defaults = "${cfg.accessPolicy} ${toString cfg.blockTimeout}";
  };

  # No sandboxing: it would put the mount in a namespace that nobody sees, or break fusermount3.
  serviceSection = cfg: mount: {
    Type = "notify";
    ExecStart = concatStringsSep " " (map argument (command cfg mount));
    Restart = "on-failure";
    RestartSec = 5;
    # The daemon stops its own builds.
    KillMode = "mixed";
  };

  forEachMount =
    cfg: make:
    listToAttrs (
      map (name: {
        name = "turnkey-${name}";
        value = make "Turnkey view ${name}" cfg.mounts.${name};
      }) (attrNames cfg.mounts)
    );
in
{
  inherit command;

  settings = cfg: {
    access_policy = cfg.accessPolicy;
    block_timeout = cfg.blockTimeout;
  };

  # NixOS's `systemd.services`. /run/wrappers has the setuid fusermount3, so it comes first.
  systemServices =
    { cfg, git }:
    forEachMount cfg (
      description: mount: {
        inherit description;
        wantedBy = [ "multi-user.target" ];
        after = [
          "network.target"
          "nix-daemon.socket"
        ];
        path = [
          "/run/wrappers"
          "/etc/profiles/per-user/${mount.user}"
          "/run/current-system/sw"
          git
        ];
        unitConfig = unitSection cfg mount;
        serviceConfig = serviceSection cfg mount // {
          User = mount.user;
          # NixOS's own `environment` would let systemd expand a % in a value.
          Environment = environment mount.environment;
        };
      }
    );

  # home-manager's `systemd.user.services`, on NixOS or on another distribution.
  userServices =
    {
      cfg,
      git,
      profile,
    }:
    let
      path = map (prefix: "${prefix}/bin") [
        "/run/wrappers"
        profile
        "/nix/var/nix/profiles/default"
        "/run/current-system/sw"
        "/usr/local"
        "/usr"
        ""
        git
      ];
    in
    forEachMount cfg (
      description: mount: {
        Unit = unitSection cfg mount // {
          Description = description;
        };
        Service = serviceSection cfg mount // {
          Environment = environment ({ PATH = concatStringsSep ":" path; } // mount.environment);
        };
        Install.WantedBy = [ "default.target" ];
      }
    );

  assertions =
    cfg:
    let
      names = attrNames cfg.mounts;
      isInPlace = name: cfg.mounts.${name}.mountPoint == null;
      placeKey = name: if isInPlace name then "repo" else "mountPoint";
      place = name: [ (placeKey name) ] ++ components cfg.mounts.${name}.${placeKey name};
      absolute = name: key: {
        assertion = substring 0 1 cfg.mounts.${name}.${key} == "/";
        message = ''turnkey.fuse.mounts.${name}.${key} is "${cfg.mounts.${name}.${key}}", but it must be an absolute path.'';
      };
      apart = name: other: {
        assertion = place name != place other;
        message = "turnkey.fuse.mounts.${name} and turnkey.fuse.mounts.${other} have the same ${placeKey name}. Give each its own.";
      };
      variable = name: key: {
        assertion = match "[A-Za-z_][A-Za-z0-9_]*" key != null;
        message = ''turnkey.fuse.mounts.${name}.environment."${key}" names a variable, so it may have only letters, digits and "_".'';
      };
      check =
        name:
        [
          {
            assertion = match "[A-Za-z0-9_.-]{1,200}" name != null;
            message = ''turnkey.fuse.mounts."${name}" names a systemd unit, so it may have only letters, digits and "_.-".'';
          }
          (absolute name "repo")
        ]
        ++ when (!isInPlace name) [ (absolute name "mountPoint") ]
        ++ map (variable name) (attrNames cfg.mounts.${name}.environment)
        ++ map (apart name) (filter (other: name < other) names);
    in
    concatMap check names;
}
