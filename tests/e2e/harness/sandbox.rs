//! A temporary repository, home directory and Nix store.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{Output, Run, mount, require};

/// Everything that one test touches. While it lives, snapshots show its directory as `$SANDBOX`
/// and the hash in a store path as `HASH`.
pub struct Sandbox {
    root: PathBuf,
    store: Option<String>,
    _filters: insta::internals::SettingsBindDropGuard,
}

impl Sandbox {
    /// An empty repository, with a private Nix store unless `TURNKEY_TEST_NIX_STORE` names one.
    pub fn new() -> Self {
        Self::with_store(env::var("TURNKEY_TEST_NIX_STORE").ok())
    }

    /// For a test that follows paths into `/nix/store`. It must not collect garbage.
    pub fn with_real_store() -> Self {
        let named = env::var("TURNKEY_TEST_NIX_STORE");
        Self::with_store(Some(named.unwrap_or_else(|_| "auto".to_owned())))
    }

    /// With a private Nix store whatever the environment says, so garbage may be collected.
    pub fn with_private_store() -> Self {
        Self::with_store(None)
    }

    fn with_store(store: Option<String>) -> Self {
        let directory = tempfile::Builder::new().prefix("turnkey-test-").tempdir();
        let root = directory.unwrap().keep().canonicalize().unwrap();
        let mut settings = insta::Settings::clone_current();
        settings.add_filter(&regex::escape(root.to_str().unwrap()), "$$SANDBOX");
        settings.add_filter(r"(\$SANDBOX/nix)?/nix/store/\w{32}", "/nix/store/HASH");
        let sandbox = Self {
            root,
            store,
            _filters: settings.bind_to_scope(),
        };
        for name in ["repo", "home", "tmp", "run", "bin", "holds"] {
            fs::create_dir(sandbox.path(name)).unwrap();
        }
        // Nix may build as another user.
        for name in ["", "holds", "tmp"] {
            fs::set_permissions(sandbox.path(name), Permissions::from_mode(0o755)).unwrap();
        }
        fs::write(
            sandbox.path("registry.json"),
            r#"{"version":2,"flakes":[]}"#,
        )
        .unwrap();
        sandbox.wrap_nix();
        sandbox
    }

    /// A path in the sandbox. `bin` comes first on `PATH`, and `tmp` is `TMPDIR`.
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    pub fn repo(&self) -> PathBuf {
        self.path("repo")
    }

    /// Where a path that Nix printed lies on disk.
    pub fn on_disk(&self, store_path: &str) -> PathBuf {
        match self.store {
            Some(_) => store_path.into(),
            None => self.path("nix").join(store_path.trim_start_matches('/')),
        }
    }

    /// Writes a file and the directories above it. A relative path starts at the repository.
    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.repo().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        // Were it emptied first, a mount could take up the empty file while this thread stalls.
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .unwrap();
        file.write_all(content.as_ref()).unwrap();
        let length = content.as_ref().len() as u64;
        if file.metadata().unwrap().len() > length {
            file.set_len(length).unwrap();
        }
    }

    /// Reads a file. A relative path starts at the repository.
    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> String {
        fs::read_to_string(self.repo().join(path)).unwrap()
    }

    /// Writes an executable shell script.
    pub fn script(&self, path: impl AsRef<Path>, body: &str) {
        // Written from here, a fork by another test could keep it open and cause ETXTBSY.
        let write = r#"mkdir -p "${1%/*}" && printf '#!/bin/sh\n%s\n' "$2" >"$1" && chmod +x "$1""#;
        let mut shell = Command::new("sh");
        shell.args(["-c", write, "sh"]).arg(self.repo().join(path));
        shell.arg(body).run().ok();
    }

    /// `program`, to be run in the repository with the sandbox's environment and no other.
    /// The name `turnkey` stands for the program under test.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let turnkey = Path::new(env!("CARGO_BIN_EXE_turnkey"));
        let mut command = match program.as_ref() {
            name if name == "turnkey" => Command::new(turnkey),
            name => Command::new(name),
        };
        let mut path = vec![self.path("bin"), turnkey.parent().unwrap().to_owned()];
        path.extend(env::var_os("TURNKEY_TEST_NIX_BIN").map(PathBuf::from));
        path.extend(env::split_paths(&env::var_os("PATH").unwrap()));
        command.current_dir(self.repo()).stdin(Stdio::null());
        command.env_clear().env("LC_ALL", "C");
        command.env("PATH", env::join_paths(path).unwrap());
        command.env("NIX_CONFIG", self.nix_config());
        command.env("GIT_CONFIG_NOSYSTEM", "1");
        for role in ["AUTHOR", "COMMITTER"] {
            command.env(format!("GIT_{role}_NAME"), "test");
            command.env(format!("GIT_{role}_EMAIL"), "test@example.invalid");
        }
        for (variable, directory) in [
            ("HOME", "home"),
            ("TMPDIR", "tmp"),
            ("XDG_RUNTIME_DIR", "run"),
            ("XDG_DATA_HOME", "home/.local/share"),
            ("XDG_CACHE_HOME", "home/.cache"),
            ("XDG_CONFIG_HOME", "home/.config"),
        ] {
            command.env(variable, self.path(directory));
        }
        command
    }

    /// Runs `turnkey` in the repository.
    #[track_caller]
    pub fn turnkey(&self, arguments: &[&str]) -> Output {
        self.command("turnkey").args(arguments).run()
    }

    /// Runs a shell script in the repository, stopping at its first failure.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Output {
        self.command("sh").args(["-ec", script]).run()
    }

    /// Runs `setup` and then `script` as the root of new user and mount namespaces. If this user
    /// may not do the setup, it says that the test is skipped.
    #[track_caller]
    pub fn unshared(&self, setup: &str, script: &str) -> Option<Output> {
        // With the machine's registry, it would clear the records of mounts that it cannot see.
        let registry =
            "mkdir -pm700 /tmp/turnkey-0; mount -t tmpfs -o mode=700 none /tmp/turnkey-0";
        let run = |script: &str| {
            let script = format!("{registry}\n{setup}\n{script}");
            self.command("unshare")
                .args(["-rm", "sh", "-ec", &script])
                .run()
        };
        let tried = run("");
        if tried.code != 0 {
            super::skip_optional(&format!("no user namespace: {}", tried.stderr.trim()));
            return None;
        }
        Some(run(script))
    }

    /// Runs `turnkey` where `programs` cannot be found, if user namespaces are allowed.
    pub fn turnkey_without(&self, programs: &str, argument: &str) -> Option<Output> {
        let hide = format!(
            "for dir in /usr/bin /usr/local/bin /nix/var/nix/profiles/default/bin /run/current-system/sw/bin; do
                for name in {programs}; do [ ! -f $dir/$name ] || mount --bind /dev/null $dir/$name; done
            done"
        );
        let script =
            format!(r#"turnkey=$(command -v turnkey); PATH=/nonexistent "$turnkey" {argument}"#);
        self.unshared(&hide, &script)
    }

    fn nix_config(&self) -> String {
        let root = self.root.display();
        let store = if let Some(uri) = &self.store {
            format!("store = {uri}\nsandbox = false")
        } else {
            // Nix always builds in a chroot when the store is not at /nix/store.
            let busybox = require("busybox");
            let tools = ["sh", "cat", "chmod", "cp", "ln", "mkdir", "seq"];
            let tools = tools.map(|tool| format!("/bin/{tool}={}", busybox.display()));
            let tools = tools.join(" ");
            format!("store = {root}/nix\nsandbox-paths = {root}/holds {tools}")
        };
        format!(
            "experimental-features = nix-command flakes\nsubstituters =\nbuild-users-group =\n\
             flake-registry = {root}/registry.json\nmax-jobs = 4\nfsync-metadata = false\n\
             gc-reserved-space = 0\n{store}"
        )
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Removing a directory that still holds a mount could hang.
        if mount::unmount_all(self) && fs::remove_dir_all(&self.root).is_err() {
            Command::new("chmod")
                .args(["-R", "u+rwX"])
                .arg(&self.root)
                .run();
            fs::remove_dir_all(&self.root).ok();
        }
    }
}
