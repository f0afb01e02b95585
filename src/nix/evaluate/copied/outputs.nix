# The outputs of the wrapper flake. It has the user's inputs and lock file, so Nix has resolved
# `inputs` as it would for the user's flake. That flake is called here, from the copy in ./tree.
inputs:
let
  request = builtins.fromJSON (builtins.readFile ./request.json);
  report = import ./report.nix { inherit request; markers = ./.; };

  # Nix does not read a file again if it has cached something about its path. This name is new.
  top = builtins.path { path = ./tree; inherit (request) name; };
  directory = top + request.subdirectory;

  sourceInfo = builtins.mapAttrs (name: report.say { used = name; }) request.source_info
    // request.constant_info // { outPath = top; };
  isOld = builtins.compareVersions builtins.nixVersion "2.14" < 0;
  outputs = (import (directory + "/flake.nix")).outputs (inputs // { inherit self; });
  self = outputs // builtins.intersectAttrs { _type = null; inputs = null; } inputs.self // sourceInfo // {
    inherit outputs sourceInfo;
    outPath = if isOld then top else directory;
  };
in
builtins.seq top (report.start [ top (toString ../.) ] (outputs // { turnkeyQuery = report.query self; }))
