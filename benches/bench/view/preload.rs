//! The first use of a cell once the daemon has had time to preload it, and what that costs.

use std::cell::{Cell, RefCell};
use std::fs;
use std::time::Duration;

use super::mounts::{Kind, Mounted};
use super::project::Project;
use super::setting::{Row, Setting};
use super::work;
use crate::measure::{self, quartiles, time};

const KINDS: [Kind; 2] = [Kind::Plain, Kind::InPlace];
/// The daemon has finished when it uses no CPU for this long.
const QUIET: Duration = Duration::from_secs(1);

pub fn after_a_pause(setting: &Setting) -> Vec<Row> {
    let home = setting.home();
    let read = |mount: &Mounted| time(|| work::walk_and_read(&mount.top.join("generated")));
    // An earlier mount shows what is used.
    for mount in setting.mount_all(&KINDS) {
        read(&mount);
        Project::new(&mount);
    }

    let costs = RefCell::new(Vec::new());
    let after_a_mount = setting.row("first read after a pause", &KINDS, |index| {
        let mount = KINDS[index].mount(home);
        if mount.kind == Kind::InPlace {
            costs.borrow_mut().push(wait_until_idle(&mount));
        }
        read(&mount)
    });
    report(&costs.into_inner());

    setting.row(
        "first Cargo build after a mount and a pause",
        &KINDS,
        |index| {
            let mount = KINDS[index].mount(home);
            // Both pause, since an idle processor may be slow to come back.
            if mount.kind == Kind::InPlace {
                wait_until_idle(&mount);
            } else {
                std::thread::sleep(QUIET);
            }
            Project::existing(&mount).time_clean_build()
        },
    );

    let mounts = setting.mount_all(&KINDS);
    let version = Cell::new(0);
    setting.mounted_row("first read after a switch and a pause", &mounts, |index| {
        if mounts[index].kind == Kind::InPlace {
            version.set(version.get() + 1);
            let changed = home.join("repo/data/generated/changed");
            fs::write(&changed, version.get().to_string()).expect("changing the cell");
            mounts[index].turnkey(&["wait"]);
            wait_until_idle(&mounts[index]);
        }
        read(&mounts[index])
    });
    fs::remove_file(home.join("repo/data/generated/changed")).expect("restoring the cell");
    vec![after_a_mount]
}

/// What the daemon used while it was waited for.
struct Cost {
    cpu_seconds: f64,
    daemon_bytes: f64,
    /// The growth of the whole machine's page, name and inode caches.
    kernel_bytes: f64,
}

fn wait_until_idle(mount: &Mounted) -> Cost {
    let pid = mount.pid();
    let now = || Cost {
        cpu_seconds: measure::cpu_seconds(pid),
        daemon_bytes: measure::memory(pid, "VmRSS"),
        kernel_bytes: measure::kernel_caches(),
    };
    let before = now();
    loop {
        let earlier = measure::cpu_seconds(pid);
        std::thread::sleep(QUIET);
        let after = now();
        if after.cpu_seconds <= earlier {
            return Cost {
                cpu_seconds: after.cpu_seconds - before.cpu_seconds,
                daemon_bytes: after.daemon_bytes - before.daemon_bytes,
                kernel_bytes: after.kernel_bytes - before.kernel_bytes,
            };
        }
    }
}

fn report(costs: &[Cost]) {
    let median = |part: fn(&Cost) -> f64| quartiles(costs.iter().map(part).collect())[1];
    println!(
        "  preloading took {:.2} s of CPU, {:.0} MB in the daemon and {:.0} MB in the kernel's caches",
        median(|cost| cost.cpu_seconds),
        median(|cost| cost.daemon_bytes) / 1e6,
        median(|cost| cost.kernel_bytes) / 1e6
    );
}
