//! Where an event happened, in a form that outlasts the renaming or removal of its directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::script::{Answer, Cue};
use crate::view::filesystem::Ino;
use crate::view::filesystem::table::{Link, Name, TOP, Table};

#[derive(Clone, PartialEq)]
pub(in crate::view::filesystem) struct Place {
    /// From the top of the view down, each with its node if the kernel knew it then.
    directories: Arc<[(Name, Option<Ino>)]>,
    name: Name,
}

impl Place {
    pub(in crate::view::filesystem) fn of(table: &Table, link: &Link) -> Option<Self> {
        let named = table
            .ancestors(link.parent)
            .take_while(|&(ino, _)| ino != TOP);
        let steps = named.map(|(ino, link)| Some((Arc::clone(&link?.name), Some(ino))));
        let mut directories: Vec<_> = steps.collect::<Option<_>>()?;
        directories.reverse();
        Some(Self {
            directories: directories.into(),
            name: Arc::clone(&link.name),
        })
    }

    /// The place at a path that starts at the top of the view.
    pub(in crate::view::filesystem) fn at(table: &Table, path: &Path) -> Option<Self> {
        let mut at = Some(TOP);
        let directories = path.parent()?.iter().map(|name| {
            at = at
                .and_then(|parent| table.child(parent, name))
                .filter(|&ino| table.is_directory(ino));
            (name.into(), at)
        });
        Some(Self {
            directories: directories.collect(),
            name: path.file_name()?.into(),
        })
    }

    /// The name in its directory, if the kernel knew that directory.
    pub(in crate::view::filesystem) fn link(&self) -> Option<Link> {
        let parent = self.directories.last().map_or(Some(TOP), |last| last.1)?;
        Some(Link {
            parent,
            name: Arc::clone(&self.name),
        })
    }

    /// The path that leads here now. Directories that are gone are put back by `cues`.
    pub(super) fn reach(&self, table: &Table, cues: &mut Vec<Cue>) -> Option<(PathBuf, Link)> {
        let mut steps = self.directories.iter().enumerate().rev();
        let living = steps
            .find_map(|(index, (_, ino))| Some((index + 1, (*ino)?, table.view_path((*ino)?)?)));
        let (rest, mut parent, mut path) = living.unwrap_or((0, TOP, PathBuf::new()));
        for (name, ino) in &self.directories[rest..] {
            path.push(&**name);
            parent = match *ino {
                Some(ino) => {
                    table.get(ino).ok()?;
                    let answer = Answer::Present {
                        is_directory: true,
                        node: Some(ino),
                    };
                    cues.push(Cue::new(Link::new(parent, name), answer, false));
                    ino
                }
                None => table
                    .child(parent, name)
                    .filter(|&ino| table.is_directory(ino))?,
            };
        }
        path.push(&*self.name);
        Some((path, Link::new(parent, &self.name)))
    }
}
