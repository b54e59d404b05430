//! Wavefront OBJ.

use tobj::{LoadError, LoadOptions, load_obj_buf};

use super::{Read, faces, without_byte_order_mark};

pub(super) fn read(bytes: &[u8]) -> Read {
    let text = only_faces_and_positions(&String::from_utf8_lossy(without_byte_order_mark(bytes)));
    let mut rest = text.as_bytes();
    let options = LoadOptions { single_index: true, ..LoadOptions::default() };
    let loaded = load_obj_buf(&mut rest, &options, |_| Err(LoadError::OpenFileFailed));
    let (models, _) = loaded.map_err(|error| match error {
        LoadError::FaceVertexOutOfBounds => "a face has the index of a vertex that does not exist".to_owned(),
        _ => format!("{error} on line {}", text[..text.len() - rest.len()].lines().count()),
    })?;
    let Some(mesh) = models.first().map(|model| &model.mesh).filter(|mesh| !mesh.indices.is_empty()) else {
        return Err("it has no faces".to_owned());
    };
    let mut indexes = &mesh.indices[..];
    let mut sizes = mesh.face_arities.iter().map(|&size| size as usize).chain(std::iter::repeat(3));
    faces::triangles(mesh.positions.as_chunks().0, std::iter::from_fn(|| indexes.split_off(..sizes.next()?)))
}

/// Keeps each statement on its line. Faults in textures, normals, colours and groups then do not matter.
fn only_faces_and_positions(text: &str) -> String {
    let (mut kept, mut words) = (String::with_capacity(text.len()), Vec::new());
    for line in text.lines() {
        let line = line.split('#').next().unwrap_or_default().trim_end();
        words.extend(line.trim_end_matches('\\').split_whitespace());
        if !line.ends_with('\\') {
            let count = match words[..] {
                // A fourth number alone is a weight, and more are a colour.
                ["v", _, _, _, _, _, ..] => 4,
                ["v" | "f", ..] => words.len(),
                _ => 0,
            };
            words
                .drain(..)
                .take(count)
                .for_each(|word| kept.extend([word.split('/').next().unwrap_or_default(), " "]));
        }
        kept.push('\n');
    }
    kept
}
