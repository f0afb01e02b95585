//! One server on loopback that is a registry for Cargo, Go, npm and Python.
//!
//! The benchmark uses this file too, so it needs nothing from the harness.

use std::collections::HashMap;
use std::fs;
use std::io::{self, BufRead, BufReader, Cursor, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

use data_encoding::BASE64;
use flate2::write::GzEncoder;
use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha512};
use zip::write::SimpleFileOptions;

/// Each file's path and text. One that starts with `#!/bin/` is executable.
pub type Files<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub struct State {
    pub files: HashMap<String, Vec<u8>>,
    /// The path of each request so far.
    pub requests: Vec<String>,
    /// The `Authorization` header that every request must have.
    pub authorization: Option<String>,
    stopped: bool,
}

pub struct Registry {
    pub address: SocketAddr,
    pub state: Arc<Mutex<State>>,
}

impl Registry {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let registry = Self {
            address: listener.local_addr().unwrap(),
            state: Arc::default(),
        };
        let state = Arc::clone(&registry.state);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                if state.lock().unwrap().stopped {
                    break;
                }
                let state = Arc::clone(&state);
                thread::spawn(move || serve(&stream, &state));
            }
        });
        let config = json!({ "dl": registry.url("crates") });
        registry.put("index/config.json", config.to_string());
        registry
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}/{path}", self.address)
    }

    pub fn put(&self, path: &str, content: impl Into<Vec<u8>>) {
        self.state
            .lock()
            .unwrap()
            .files
            .insert(path.into(), content.into());
    }

    fn append(&self, path: &str, line: &str) {
        let mut state = self.state.lock().unwrap();
        writeln!(state.files.entry(path.into()).or_default(), "{line}").unwrap();
    }

    /// Writes each tool's own settings for a user whose home is `home`, with this as the mirror.
    pub fn configure(&self, home: &Path) {
        let base = self.url("");
        let cargo = format!(
            "[source.crates-io]\nreplace-with = 'mirror'\n[source.mirror]\nregistry = 'sparse+{base}index/'\n"
        );
        let go = format!("GOPROXY={base}go\nGOSUMDB=off\nGOFLAGS=-modcacherw\nCGO_ENABLED=0\n");
        let npm = format!(
            "registry={base}npm/\nnoproxy=127.0.0.1\naudit=false\nfund=false\nupdate-notifier=false\n"
        );
        let uv = format!(
            "python-downloads = 'never'\n[[index]]\nname = 'own'\nurl = '{base}simple'\ndefault = true\n"
        );
        for (path, text) in [
            (".cargo/config.toml", cargo),
            (".config/go/env", go),
            (".npmrc", npm),
            (".config/uv/uv.toml", uv),
        ] {
            fs::create_dir_all(home.join(path).parent().unwrap()).unwrap();
            fs::write(home.join(path), text).unwrap();
        }
    }

    /// `name` has at least four letters.
    pub fn publish_crate(&self, name: &str, version: &str, files: Files<'_>) {
        let manifest =
            format!("[package]\nname = '{name}'\nversion = '{version}'\nedition = '2021'\n");
        let archive = tar_gz(
            &format!("{name}-{version}"),
            &[&[("Cargo.toml", &*manifest)], files].concat(),
        );
        let checksum = format!("{:x}", Sha256::digest(&archive));
        let entry =
            json!({ "name": name, "vers": version, "deps": [], "cksum": checksum, "features": {} });
        self.append(
            &format!("index/{}/{}/{name}", &name[..2], &name[2..4]),
            &entry.to_string(),
        );
        self.put(&format!("crates/{name}/{version}/download"), archive);
    }

    pub fn publish_module(&self, module: &str, version: &str, files: Files<'_>) {
        let go_mod = format!("module {module}\n\ngo 1.19\n");
        let escape = |c: char| {
            if c.is_uppercase() {
                format!("!{}", c.to_lowercase())
            } else {
                c.into()
            }
        };
        let base = format!("go/{}/@v", module.chars().map(escape).collect::<String>());
        let archive = zip(
            &format!("{module}@{version}/"),
            &[&[("go.mod", &*go_mod)], files].concat(),
        );
        self.put(&format!("{base}/{version}.zip"), archive);
        self.put(&format!("{base}/{version}.mod"), go_mod);
        self.put(
            &format!("{base}/{version}.info"),
            json!({ "Version": version }).to_string(),
        );
        self.append(&format!("{base}/list"), version);
    }

    pub fn publish_npm(&self, mut manifest: Value, files: Files<'_>) {
        let archive = tar_gz(
            "package",
            &[&[("package.json", &*manifest.to_string())], files].concat(),
        );
        let [name, version] =
            ["name", "version"].map(|key| manifest[key].as_str().unwrap().to_owned());
        let path = format!(
            "npm/{name}/-/{}-{version}.tgz",
            name.rsplit('/').next().unwrap()
        );
        let integrity = format!("sha512-{}", BASE64.encode(&Sha512::digest(&archive)));
        manifest["dist"] = json!({ "tarball": self.url(&path), "integrity": integrity });
        self.put(&path, archive);
        let mut state = self.state.lock().unwrap();
        let stored = state
            .files
            .entry(format!("npm/{}", name.replace('/', "%2f")))
            .or_default();
        let mut document = serde_json::from_slice(stored).unwrap_or(json!({ "name": name }));
        document["versions"][&version] = manifest;
        document["dist-tags"]["latest"] = version.into();
        *stored = document.to_string().into();
    }

    /// `tag` is like `py3-none-any`, and `metadata` has further lines for the `METADATA` file. In a
    /// file's path, `@` stands for `NAME-VERSION`.
    pub fn publish_wheel(
        &self,
        (name, version, tag): (&str, &str, &str),
        metadata: &str,
        files: Files<'_>,
    ) {
        let metadata =
            format!("Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{metadata}");
        let wheel = format!("Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n");
        let all = [
            files,
            &[
                ("@.dist-info/METADATA", &metadata),
                ("@.dist-info/WHEEL", &wheel),
                ("@.dist-info/RECORD", ""),
            ],
        ]
        .concat();
        let paths: Vec<String> = all
            .iter()
            .map(|(path, _)| path.replace('@', &format!("{name}-{version}")))
            .collect();
        let record: String = paths.iter().map(|path| format!("{path},,\n")).collect();
        let mut all: Vec<(&str, &str)> = paths
            .iter()
            .zip(all)
            .map(|(path, (_, text))| (&**path, text))
            .collect();
        all.last_mut().unwrap().1 = &record;
        let (archive, file) = (zip("", &all), format!("{name}-{version}-{tag}.whl"));
        let link = format!(
            "<a href=\"../../files/{file}#sha256={:x}\">{file}</a>",
            Sha256::digest(&archive)
        );
        self.append(&format!("simple/{name}/"), &link);
        self.put(&format!("files/{file}"), archive);
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.state.lock().unwrap().stopped = true;
        TcpStream::connect(self.address).ok();
    }
}

fn serve(mut stream: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut input = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while input.read_line(&mut head)? > 2 {}
        let Some(path) = head
            .split(' ')
            .nth(1)
            .map(|target| target[1..].replace("%21", "!").replace("%2F", "%2f"))
        else {
            return Ok(());
        };
        let mut state = state.lock().unwrap();
        let is_allowed = state
            .authorization
            .as_ref()
            .is_none_or(|value| head.contains(&format!(": {value}\r\n")));
        let (status, body) = match state.files.get(&path) {
            _ if !is_allowed => ("401 Unauthorized", &[][..]),
            Some(body) => ("200 OK", &body[..]),
            None => ("404 Not Found", &[][..]),
        };
        let kind = if path.starts_with("simple/") {
            "text/html"
        } else {
            "application/octet-stream"
        };
        let length = body.len();
        let mut answer = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\r\n"
        )
        .into_bytes();
        if !head.starts_with("HEAD") {
            answer.extend(body);
        }
        state.requests.push(path);
        drop(state);
        stream.write_all(&answer)?;
    }
}

fn mode(text: &str) -> u32 {
    if text.starts_with("#!/bin/") {
        0o755
    } else {
        0o644
    }
}

fn tar_gz(top: &str, files: Files<'_>) -> Vec<u8> {
    let mut archive = tar::Builder::new(GzEncoder::new(Vec::new(), flate2::Compression::default()));
    for (path, text) in files {
        let mut header = tar::Header::new_ustar();
        // Set by hand, since the crate refuses the names that one test needs.
        let name = format!("{top}/{path}");
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_size(text.len() as u64);
        header.set_mode(mode(text));
        header.set_mtime(1);
        header.set_cksum();
        archive.append(&header, text.as_bytes()).unwrap();
    }
    archive.into_inner().unwrap().finish().unwrap()
}

fn zip(prefix: &str, files: Files<'_>) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (path, text) in files {
        let options =
            SimpleFileOptions::default().compression_method(zip::CompressionMethod::Deflated);
        archive
            .start_file(
                format!("{prefix}{path}"),
                options.unix_permissions(mode(text)),
            )
            .unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}
