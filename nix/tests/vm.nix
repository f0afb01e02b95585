# An ordinary user reads a cell, edits its manifest and sees the policy act, on a real NixOS.
{ turnkey }:
{
  name = "turnkey";

  nodes.machine = {
    imports = [ ../nixos.nix ];

    users.users.me.isNormalUser = true;
    virtualisation.writableStore = true;
    # The example has no inputs, so its builder takes the machine's own tools.
    nix.enable = true;
    nix.settings.sandbox = false;

    system.activationScripts.repo = {
      deps = [ "users" ];
      text = ''
        cp -rT --no-preserve=mode ${../../examples/repo} /home/me/repo
        chown -R me: /home/me/repo
      '';
    };

    turnkey.fuse = {
      enable = true;
      package = turnkey;
      accessPolicy = "strict";
      mounts.work = {
        user = "me";
        repo = "/home/me/repo";
        mountPoint = "/home/me/view";
      };
    };
  };

  testScript = ''
    import shlex

    def me(command: str) -> str:
        return "su - me -c " + shlex.quote(command)

    read = "cat view/external/greeting/message"

    machine.wait_for_unit("turnkey-work.service")
    machine.succeed(me("turnkey --mount view wait"))
    assert "1.0" in machine.succeed(me(read))

    with subtest("the policy acts during an update"):
        machine.succeed(me("sed -i 's/1.0/2.0/; s/= 0/= 30/' view/root/greeting-deps.toml"))
        assert "temporarily unavailable" in machine.fail(me(f"TURNKEY_ACCESS_POLICY=ci {read} 2>&1"))
        assert "1.0" in machine.succeed(me(f"TURNKEY_ACCESS_POLICY=lenient {read}"))
        assert "2.0" in machine.succeed(me(read))

    with subtest("the view comes back after a crash"):
        machine.succeed("systemctl kill --signal=KILL turnkey-work.service")
        machine.wait_until_succeeds("systemctl show -P NRestarts turnkey-work.service | grep -x 1")
        machine.wait_until_succeeds(me(f"{read} | grep 2.0"))
  '';
}
