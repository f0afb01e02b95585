//! A Rust program that depends on some of the vendored crates.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::mounts::Mounted;
use crate::measure::{output, time};

pub struct Project(PathBuf);

impl Project {
    /// Writes it to the mount's scratch directory, and builds it once.
    pub fn new(mount: &Mounted) -> Self {
        let project = Self::existing(mount);
        let mut manifest =
            "[package]\nname = 'program'\nedition = '2021'\n[dependencies]\n".to_owned();
        for name in ["memchr", "strsim", "libc", "data-encoding"] {
            let path = mount.top.join("vendored").join(name);
            manifest += &format!("{name} = {{ path = {path:?} }}\n");
        }
        fs::create_dir_all(project.0.join("src")).expect("making the project");
        fs::write(project.0.join("Cargo.toml"), manifest).expect("writing the manifest");
        fs::write(project.0.join("src/main.rs"), "fn main() {}").expect("writing the program");
        project.build();
        project
    }

    /// The one that an earlier mount of this kind has made.
    pub fn existing(mount: &Mounted) -> Self {
        Self(mount.scratch().join("project"))
    }

    pub fn time_clean_build(&self) -> Duration {
        fs::remove_dir_all(self.0.join("target")).expect("removing the outputs");
        time(|| self.build())
    }

    pub fn build(&self) {
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .current_dir(&self.0)
            .env("CARGO_TARGET_DIR", "target")
            .env("RUSTFLAGS", "--cap-lints allow");
        output(cargo.args(["build", "--offline", "--quiet"]));
    }
}
