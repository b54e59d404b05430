//! Whether a geometry is valid, as GEOS judges it.

use std::sync::Arc;

use bonsai_index::internal::Flaw;
use bonsai_planner::internal::LARGEST_COORDINATE;
use datafusion::arrow::array::{ArrayRef, AsArray, BinaryViewArray, BooleanArray, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::delegated::Delegated;
use super::well_known::{Drawing, Vertex, WkbType};

const VALID: &str = "Valid Geometry";

fn flaws(wkb: &BinaryViewArray) -> impl Iterator<Item = Result<Option<Option<Flaw>>>> {
    wkb.iter()
        .map(|value| value.map(|value| Drawing::read(value).map(|drawing| check(&drawing).err())).transpose())
}

pub(super) fn are_valid(wkb: &BinaryViewArray) -> Result<ArrayRef> {
    Ok(Arc::new(flaws(wkb).map(|row| Ok(row?.map(|flaw| flaw.is_none()))).collect::<Result<BooleanArray>>()?))
}

/// Where `library` finds a flaw too, its words are used, since they name the ring.
pub(super) fn reasons(wkb: &BinaryViewArray, library: &Delegated) -> Result<ArrayRef> {
    let reason = |row: usize, (what, place): Flaw| {
        let worded =
            library.of_geometries(&wkb.slice(row, 1)).ok().and_then(|one| cast(&one, &DataType::Utf8).ok());
        let worded = worded.and_then(|one| one.as_string::<i32>().iter().next()?.map(str::to_owned));
        worded.filter(|words| words != VALID).unwrap_or_else(|| format!("{what}[{} {}]", place.x, place.y))
    };
    let reasons = flaws(wkb).enumerate().map(|(row, found)| {
        Ok(found?.map(|flaw| flaw.map_or_else(|| VALID.to_owned(), |flaw| reason(row, flaw))))
    });
    Ok(cast(
        &reasons.collect::<Result<StringViewArray>>()?,
        library.plain_result.as_ref().unwrap_or(&DataType::Utf8),
    )?)
}

pub(super) fn check(drawing: &Drawing) -> Result<(), Flaw> {
    if drawing.kind == WkbType::GeometryCollection {
        return drawing.members.iter().try_for_each(check);
    }
    let place = |vertex: &Vertex| (vertex[0], vertex[1]).into();
    if let Some(vertex) = drawing.vertices().find(|vertex| !vertex[0].is_finite() || !vertex[1].is_finite()) {
        return Err(("Invalid Coordinate", place(vertex)));
    }
    let dimension = drawing.kind.dimension().unwrap_or(0);
    let is_short = |path: &&Vec<Vertex>| {
        let edges = path.windows(2).filter(|ends| ends[0][..2] != ends[1][..2]).count();
        !path.is_empty() && edges < [0, 1, 3][usize::from(dimension)]
    };
    if let Some(path) = drawing.singles().into_iter().flat_map(|single| &single.paths).find(is_short) {
        return Err(("Too few points in geometry component", place(&path[0])));
    }
    if dimension < 2 {
        return Ok(());
    }
    if drawing.vertices().all(|vertex| vertex[0].abs().max(vertex[1].abs()) <= LARGEST_COORDINATE) {
        return drawing.figure().map_or(Ok(()), |figure| figure.check_polygons());
    }
    // A power of two changes no digit.
    let (mut smaller, scale) = (drawing.clone(), 2_f64.powi(600));
    let _ = smaller.try_for_each_vertex(&mut |vertex| {
        *vertex = vertex.map(|number| number / scale);
        Ok(())
    });
    check(&smaller).map_err(|(what, place)| (what, place * scale))
}
