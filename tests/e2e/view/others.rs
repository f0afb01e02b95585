//! Users other than the one who mounted.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;

use super::{View, plain};
use crate::harness::{Output, Run, Sandbox, skip_optional};

const STRANGER: u32 = 54321;

fn as_stranger(sandbox: &Sandbox, script: &str) -> Output {
    let mut shell = sandbox.command("sh");
    shell
        .uid(STRANGER)
        .gid(STRANGER)
        .current_dir(sandbox.path(""));
    shell.args(["-ec", script]).run()
}

#[test]
fn another_user_gets_in_only_with_allow_other_and_only_as_far_as_modes_allow() {
    if !rustix::process::geteuid().is_root() {
        return skip_optional("only root can act as another user");
    }
    let sandbox = plain();
    sandbox.sh("chmod 755 .; echo public >public; echo secret >secret; chmod 600 secret; mkdir -m 1777 shared; : >shared/tool; chmod 6777 shared/tool").ok();
    {
        let _view = View::new(&sandbox, &[]);
        as_stranger(&sandbox, "cat view/root/public").fails(1, "Permission denied");
    }
    let view = View::new(&sandbox, &["--allow-other"]);
    assert_eq!(view.read("root/secret"), "secret\n");
    assert_eq!(
        as_stranger(&sandbox, "cat view/root/public").ok(),
        "public\n"
    );
    as_stranger(&sandbox, "cat view/root/secret").fails(1, "Permission denied");
    as_stranger(&sandbox, "touch view/root/new").fails(1, "Permission denied");
    as_stranger(&sandbox, "rm -f view/root/shared/tool").fails(1, "not permitted");

    as_stranger(
        &sandbox,
        "cd view/root/shared; echo x >file; mkdir dir; ln -s x link; mkfifo pipe; echo >>tool",
    )
    .ok();
    let found = |name| fs::symlink_metadata(sandbox.repo().join("shared").join(name)).unwrap();
    for name in ["file", "dir", "link", "pipe"] {
        assert_eq!(
            (found(name).uid(), found(name).gid()),
            (STRANGER, STRANGER),
            "{name}"
        );
    }
    assert_eq!(found("tool").mode() & 0o7777, 0o777);
}
