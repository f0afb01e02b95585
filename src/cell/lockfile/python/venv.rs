//! The virtual environment in a Python cell.
//!
//! `PYTHONPATH` alone would ignore `.pth` files, let in whatever else is installed, and reach
//! every other Python program that a command starts.

use std::path::Path;

use super::selection::{Member, Selection};
use crate::cell::lockfile::draft::CellDraft;
use crate::cell::lockfile::invocation::EDITS;
use crate::error::{Error, Result};

pub(super) const VENV: &str = ".venv";

/// Starts a script with the `python` beside it, wherever the cell is mounted. To Python, the
/// second and third lines are a string.
pub(super) const LAUNCHER: &str =
    "#!/bin/sh\n'''exec' \"$(dirname -- \"$0\")/python\" \"$0\" \"$@\"\n' '''\n";

pub(super) fn add(selection: &Selection, repo: &Path, layout: &mut CellDraft<'_>) -> Result<()> {
    let (venv, interpreter) = (Path::new(VENV), &selection.interpreter);
    layout.local.push(VENV.into());
    let settings = format!(
        "home = {}\nimplementation = {}\nversion_info = {}\ninclude-system-site-packages = false\n",
        interpreter.executable.parent().unwrap_or(venv).display(),
        interpreter.markers.platform_python_implementation(),
        interpreter.markers.python_full_version(),
    );
    layout.add_file(venv.join("pyvenv.cfg"), settings, false);
    layout.add_link(venv.join("bin/python"), interpreter.executable.clone());
    for name in [
        "python3".to_owned(),
        format!("python{}", interpreter.markers.python_version()),
    ] {
        layout.add_link(venv.join("bin").join(name), "python".into());
    }

    let site_packages = venv.join(&interpreter.site_packages);
    // Editors read the plain lines of a `.pth` file, and Python runs the last one too.
    let mut paths = "../../../..\n".to_owned();
    for member in &selection.members {
        paths += &format!("{}\n", member.imports_from.display());
        add_member(member, &site_packages, layout)?;
    }
    // An import would write the module's bytecode before the module could say where that goes.
    paths += &format!(
        "import sys; f = open(sys.prefix + '/{}/_turnkey.py', 'rb'); exec(f.read(), {{}}); f.close()\n",
        interpreter.site_packages
    );
    layout.add_file(site_packages.join("_turnkey.pth"), paths, false);
    let bytecode = layout.writable_directory("bytecode");
    // A string in JSON is one in Python too.
    let literal = |path: &Path| serde_json::Value::from(path.to_string_lossy());
    let startup = format!(
        "BYTECODE_DIRECTORY = {}\nEDITS_DIRECTORY = {}\n\n{}",
        literal(&bytecode),
        literal(&repo.join(EDITS)),
        include_str!("startup.py")
    );
    layout.add_file(site_packages.join("_turnkey.py"), startup, false);
    Ok(())
}

/// Makes the member known to `importlib.metadata`, as an editable install would.
fn add_member(member: &Member, site_packages: &Path, layout: &mut CellDraft<'_>) -> Result<()> {
    let Member {
        name,
        version,
        entry_points,
        ..
    } = member;
    let directory = site_packages.join(format!("{}-{version}.dist-info", name.replace('-', "_")));
    let metadata = format!("Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n");
    layout.add_file(directory.join("METADATA"), metadata, false);
    layout.add_file(
        directory.join("entry_points.txt"),
        entry_points.as_str(),
        false,
    );
    add_scripts(entry_points, layout)
}

/// Adds a program for each script in the text of an `entry_points.txt`.
pub(super) fn add_scripts(entry_points: &str, layout: &mut CellDraft<'_>) -> Result<()> {
    let mut in_scripts = false;
    for line in entry_points.lines().map(str::trim) {
        if line.starts_with('[') {
            in_scripts = matches!(line, "[console_scripts]" | "[gui_scripts]");
        }
        let Some((name, target)) = line
            .split_once('=')
            .filter(|_| in_scripts && !line.starts_with(['#', ';']))
        else {
            continue;
        };
        let (name, target) = (name.trim(), target.split('[').next().unwrap_or_default());
        let (module, function) = target.split_once(':').unwrap_or_default();
        let (module, function) = (module.trim(), function.trim());
        let is_dotted = |text: &str| {
            !text.is_empty()
                && text
                    .chars()
                    .all(|c| c.is_alphanumeric() || "._".contains(c))
        };
        if name.contains(['/', '\0'])
            || matches!(name, "" | "." | "..")
            || !is_dotted(module)
            || !is_dotted(function)
        {
            return Err(Error::failure(format!("the entry point {line:?} is not valid"))
                .hint("a script is `name = module:function`; correct it, or use another version of its package"));
        }
        let object = function.split('.').next().unwrap_or_default();
        let script = format!(
            "{LAUNCHER}import sys\nfrom {module} import {object}\nif __name__ == \"__main__\":\n    sys.exit({function}())\n"
        );
        layout.add_file(Path::new(VENV).join("bin").join(name), script, true);
    }
    Ok(())
}
