//! Cuts a mesh's faces into triangles.

use geo::{Coord, IsConvex, LineString, Polygon, TriangulateEarcut};

use super::{Read, Triangle, Vertex};

/// Each face lists its vertices' indexes, from 0.
pub(super) fn triangles<'a>(vertices: &[Vertex], faces: impl Iterator<Item = &'a [u32]>) -> Read {
    let (mut triangles, mut corners) = (Vec::new(), Vec::new());
    for (number, face) in (1..).zip(faces) {
        corners.clear();
        for &index in face {
            let vertex = vertices.get(index as usize);
            corners.push(*vertex.ok_or_else(|| {
                format!("face {number} has the index {index}, but there are {} vertices", vertices.len())
            })?);
        }
        if corners.len() < 3 {
            return Err(format!("face {number} has only {} vertices", corners.len()));
        }
        match concave(&corners) {
            Some(pieces) => triangles.extend(pieces),
            None => triangles.extend(corners[1..].windows(2).map(|edge| [corners[0], edge[0], edge[1]])),
        }
    }
    Ok(triangles)
}

/// The triangles of a face that a fan would overshoot. They turn the same way as the face.
fn concave(corners: &[Vertex]) -> Option<Vec<Triangle>> {
    if corners.len() == 3 || !corners.as_flattened().iter().all(|number| number.is_finite()) {
        return None;
    }
    let flat = |vertex: &Vertex, axis: usize| Coord { x: vertex[(axis + 1) % 3], y: vertex[(axis + 2) % 3] };
    // Twice the signed area, as seen along an axis.
    let area = |ring: &[Vertex], axis: usize| -> f64 {
        let from_first = |vertex| flat(vertex, axis) - flat(&ring[0], axis);
        ring.windows(2)
            .map(|edge| (from_first(&edge[0]), from_first(&edge[1])))
            .map(|(a, b)| a.x * b.y - a.y * b.x)
            .sum()
    };
    let axis = (0..3).max_by(|&a, &b| area(corners, a).abs().total_cmp(&area(corners, b).abs()))?;
    let polygon =
        Polygon::new(LineString(corners.iter().map(|corner| flat(corner, axis)).collect()), Vec::new());
    if polygon.exterior().is_convex() {
        return None;
    }
    let is_anticlockwise = area(corners, axis) > 0.0;
    let piece = |indexes: &[usize; 3]| {
        let [a, b, c] = indexes.map(|index| corners[index % corners.len()]);
        if (area(&[a, b, c], axis) > 0.0) == is_anticlockwise { [a, b, c] } else { [a, c, b] }
    };
    let pieces: Vec<Triangle> =
        polygon.earcut_triangles_raw().triangle_indices.as_chunks().0.iter().map(piece).collect();
    (!pieces.is_empty()).then_some(pieces)
}
