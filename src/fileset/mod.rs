//! File sets: selections of local files, as nixpkgs' `lib.fileset` makes them.
