# Both modules in the real module system. The result is the list of the tests that failed.
{ lib, pkgs }:
let
  hosts = import ./hosts.nix { inherit lib pkgs; };
  nixos = fuse: (hosts.nixos fuse).config;
  home = fuse: (hosts.home fuse).config;

  place = {
    repo = "/r";
    mountPoint = "/m";
  };
  owned = place // {
    user = "me";
  };
  enabled = mounts: {
    enable = true;
    inherit mounts;
  };
  minimal = enabled { } // {
    accessPolicy = "ci";
    blockTimeout = 60;
  };

  is = expected: expr: { inherit expected expr; };
  written = toString (
    (pkgs.formats.toml { }).generate "turnkey-config.toml" {
      access_policy = "ci";
      block_timeout = 60;
    }
  );
  refused =
    host: fuse:
    let
      values = removeAttrs (host fuse).turnkey.fuse [ "package" ];
    in
    is false (builtins.tryEval (builtins.deepSeq values true)).success;
  complaints = config: lib.count (check: !check.assertion) config.assertions;
in
lib.runTests {
  testNothingUnlessEnabled = is [ ] ((nixos { }).environment.systemPackages ++ (home { }).home.packages);
  testNixosInstalls = is [ "turnkey" ] (
    map (package: package.meta.mainProgram) (nixos minimal).environment.systemPackages
  );
  testHomeInstalls = is 1 (lib.length (home minimal).home.packages);
  testNixosSettings = is written "${(nixos minimal).environment.etc."turnkey/config.toml".source}";
  testHomeSettings = is written "${(home minimal).xdg.configFile."turnkey/config.toml".source}";
  testFuseIsPrivate = is {
    enable = true;
    userAllowOther = false;
  } (nixos (enabled { a = owned; })).programs.fuse;
  testAllowOther =
    is true
      (nixos (enabled { a = owned // { allowOther = true; }; })).programs.fuse.userAllowOther;
  testSystemService =
    is "me"
      (nixos (enabled { a = owned; })).systemd.services.turnkey-a.serviceConfig.User;
  testUserService =
    is "notify"
      (home (enabled { a = place; })).systemd.user.services.turnkey-a.Service.Type;
  testInPlace = is true (
    lib.hasSuffix ''"--repo" "/r"'' (home (enabled { a.repo = "/r"; })).systemd.user.services.turnkey-a.Service.ExecStart
  );
  testEnvironment =
    is [ ''"A=1%%"'' ]
      (nixos (enabled { a = owned // { environment.A = "1%"; }; })).systemd.services.turnkey-a.serviceConfig.Environment;

  testGoodMount = is 0 (complaints (nixos (enabled { a = owned; })));
  testRelativePath = is 1 (complaints (nixos (enabled { a = owned // { repo = "r"; }; })));
  testSharedPoint = is 1 (
    complaints (
      home (enabled {
        a = place;
        b = place;
      })
    )
  );
  testUnknownPolicy = refused nixos { accessPolicy = "fast"; };
  testZeroTimeout = refused home { blockTimeout = 0; };
  testNegativeTimeout = refused home (enabled { a = place // { blockTimeout = -1; }; });
  testNixPath = refused home (enabled { a = place // { repo = ./.; }; });
  testMissingUser = refused nixos (enabled { a = place; });
  testUserAtHome = refused home (enabled { a = owned; });
}
