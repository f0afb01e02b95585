# `turnkey.fuse`, as both modules declare it.
{
  lib,
  pkgs,
  extraMountOptions ? { },
}:
let
  inherit (lib) mkOption types;

  policy = types.enum [
    "strict"
    "lenient"
    "ci"
    "development"
  ];

  # Strings and not Nix paths, which would be copied into the store.
  mountOptions = {
    repo = mkOption {
      type = types.str;
      example = "/home/me/monorepo";
      description = "The repository, as an absolute path.";
    };
    mountPoint = mkOption {
      type = types.nullOr types.str;
      default = null;
      example = "/home/me/view";
      description = "Where a composed view appears: an absolute path that the user owns or can create. Without it, the mount is in place.";
    };
    accessPolicy = mkOption {
      type = types.nullOr policy;
      default = null;
      description = "This mount's policy, over the repository's and the default.";
    };
    blockTimeout = mkOption {
      type = types.nullOr types.ints.positive;
      default = null;
      description = "This mount's timeout in seconds, over the repository's and the default.";
    };
    allowOther = mkOption {
      type = types.bool;
      default = false;
      description = "Whether other users may enter the view.";
    };
    allowSteps = mkOption {
      type = types.bool;
      default = false;
      description = "Whether the mount runs the repository's steps when their inputs change.";
    };
    environment = mkOption {
      type = types.attrsOf types.str;
      default = { };
      example.https_proxy = "http://proxy.example.org:3128";
      description = "Variables for the service, and so for its Nix, Git and downloads. Every user can read them.";
    };
  };
in
{
  enable = lib.mkEnableOption "Turnkey FUSE";
  package = mkOption {
    type = types.package;
    default = pkgs.callPackage ./package.nix { };
    defaultText = lib.literalMD "built with your nixpkgs";
    description = "The package that provides `turnkey`.";
  };
  accessPolicy = mkOption {
    type = policy;
    default = "development";
    description = "What a read gets while its cell is being updated, unless the repository says otherwise.";
  };
  blockTimeout = mkOption {
    type = types.ints.positive;
    default = 300;
    description = "How many seconds a read may be blocked, unless the repository says otherwise.";
  };
  mounts = mkOption {
    type = types.attrsOf (types.submodule { options = mountOptions // extraMountOptions; });
    default = { };
    description = "Mounts to keep running, each as the service `turnkey-NAME`.";
  };
}
