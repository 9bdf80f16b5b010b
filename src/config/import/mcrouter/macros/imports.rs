//! Finds the file that `@import` names. Only a regular file in the main file's folder, or below it, is ever opened.

use std::{
    io::ErrorKind,
    path::{Component, Path, PathBuf},
};

/// The file, as the user would name it, or `None` if there is none.
pub(super) fn locate(origin: &Path, name: &str) -> Result<Option<PathBuf>, String> {
    const OUTSIDE: &str =
        "it is outside this file's folder; copy it there, and import it by its name";
    let name = Path::new(name.strip_prefix("file:").unwrap_or(name));
    let folder = origin.parent().unwrap_or(Path::new(""));
    let real = |path: &Path| match Path::new(".").join(path).canonicalize() {
        Ok(real) => Ok(Some(real)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.to_string()),
    };
    let Some(real_folder) = real(folder)? else { return Ok(None) };
    // Checked before the name is looked up, so that the answer says nothing of what lies outside.
    let name = name.strip_prefix(&real_folder).unwrap_or(name);
    if !name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
        return Err(OUTSIDE.into());
    }
    let path = folder.join(name);
    match real(&path)? {
        None => Ok(None),
        Some(real) if !real.starts_with(&real_folder) => Err(OUTSIDE.into()),
        // Opening a pipe or a device could wait for ever.
        Some(real) if !real.is_file() => Err("it is not a regular file".into()),
        Some(_) => Ok(Some(path)),
    }
}
