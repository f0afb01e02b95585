# Answers the items of a request one after another, and reports each answer as a trace. So the
# answers before a failure are not lost, and the log shows which item failed.
#
# `markers` is a directory, or null if the run is not traced. Asking for a file in it tells the tracer
# where each item begins.
{ request, markers }:
let
  inherit (builtins) attrNames concatStringsSep elem filter foldl' head isAttrs seq tail toJSON;
  inherit (request) system;

  say = message: builtins.trace "turnkey:${toJSON message}";
  mark = name:
    seq (markers == null || builtins.pathExists (markers + "/turnkey-marker-${builtins.hashString "sha256" name}"));
  answer = key: found: mark (toJSON key) (say { begin = key; } (say { inherit found; } true));
  inOrder = foldl' (done: next: seq next done) true;

  # The output that `nix build` gives. Of several, it is the default one if that is among them.
  defaultOutput = value:
    let
      own = value.outputName or "out";
      installed = value.meta.outputsToInstall or (filter (name: name == "out") (value.outputs or [ ]));
      isOld = builtins.compareVersions builtins.nixVersion "2.9" < 0;
    in
    if isOld || value.outputSpecified or false || installed == [ ] || elem own installed then own
    else if elem "out" installed then "out"
    else head installed;

  describe = wanted: value:
    let
      output = if wanted == null then defaultOutput value else wanted;
      selected = if output == value.outputName or "out" then value
        else value.${output} or (throw "the derivation has no output named ${output}");
    in
    if value ? drvPath
    then { derivation = { path = value.drvPath; inherit output; out_path = selected.outPath; }; }
    else throw "a cell must be a derivation, and this is a value of type ${builtins.typeOf value}";

  has = path: value: path == [ ] || isAttrs value && value ? ${head path} && has (tail path) value.${head path};
  select = path: value: foldl' (set: name: set.${name}) value path;

  questions = root: rec {
    packages = root.packages.${system} or { };

    list = { key, known, ... }:
      let
        names = filter (name: builtins.match ".*-cell|toolchain-profile" name != null) (attrNames packages);
        new = if known == null then [ ] else attrNames (removeAttrs (builtins.listToAttrs
          (map (name: { inherit name; value = null; }) names)) known);
      in
      inOrder ([ (answer key { list = { inherit system; packages = names; }; }) ]
        ++ map (name: package { key.new_package = name; inherit name; }) new);

    package = { key, name, ... }:
      answer key (if packages ? ${name} then describe null packages.${name} else "missing");

    attribute = { key, path, output, ... }:
      let
        candidates = if path == [ ]
          then [ [ "packages" system "default" ] [ "defaultPackage" system ] ]
          else [ ([ "packages" system ] ++ path) ([ "legacyPackages" system ] ++ path) path ];
        first = rest:
          if rest == [ ]
          then throw "the flake has none of ${concatStringsSep ", " (map (concatStringsSep ".") candidates)}"
          else if has (head rest) root then select (head rest) root
          else first (tail rest);
      in
      answer key (describe output (first candidates));

    in_packages = { key, path, output, ... }:
      answer key (if has path packages then describe output (select path packages) else "missing");

    selected = { key, output, ... }: answer key (describe output root);

    file = { key, file, path, inputs, ... }:
      let
        call = value: if builtins.isFunction value
          then value (builtins.mapAttrs (_: builtins.storePath) inputs) else value;
        step = value: name: call (if builtins.isList value
          then builtins.elemAt value (builtins.fromJSON name) else value.${name});
      in
      answer key (describe null (foldl' step (call (import (root + "/${file}"))) path));
  };
in
{
  inherit say;
  # Comes before anything of the user's is evaluated.
  start = copies: next: mark "start" (say { start = copies; } next);
  # `root` is a flake's outputs, a selected value, or the directory of the Nix files.
  query = root:
    let
      ask = questions root;
      items = map (item: ask.${item.kind} item) request.items;
    in
    { inherit items; all = inOrder items; };
}
