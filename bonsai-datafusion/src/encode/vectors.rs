//! A list of numbers as a vector in single precision, and the parts of it that a tree holds.

use std::fmt;
use std::sync::Arc;

use bonsai_index::internal::{Build, LARGEST_COMPONENT, Sequences, Values, Vectors};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float32Array, Float64Array, Int32Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::common::Result;

use super::{LONGEST_LIST, numbers};
use crate::eval::Lists;
use crate::tasks::index_error;

/// In a longer one, DataFusion's own sums could stray past the formulas' slack.
const MOST_DIMENSIONS: usize = 10_000_000;
const IRREGULAR: i32 = -1;

/// Each is NULL if the list or any of its elements is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum VectorPart {
    Handle,
    /// It is negative if single precision cannot stand for the vector, whose other parts are then 0.
    Dimensions,
    /// 0 past the vector's end.
    Coordinate(usize),
    /// The same, of the vector scaled to length 1.
    Direction(usize),
    Norm,
    /// The norm, where it only scales an error or tells the zero vector, and so is not worth a split.
    Size,
}

impl VectorPart {
    /// What bounds the distance of two vectors.
    pub fn of_gap() -> impl Iterator<Item = Self> {
        [Self::Handle, Self::Dimensions, Self::Size]
            .into_iter()
            .chain((0..LONGEST_LIST).map(Self::Coordinate))
    }

    /// What more it takes to bound their angle.
    pub fn of_angle() -> impl Iterator<Item = Self> {
        (0..LONGEST_LIST).map(Self::Direction)
    }

    pub(super) fn data_type(self) -> DataType {
        match self {
            Self::Handle => DataType::UInt32,
            Self::Dimensions => DataType::Int32,
            Self::Coordinate(_) | Self::Direction(_) => DataType::Float32,
            Self::Norm | Self::Size => DataType::Float64,
        }
    }
}

impl fmt::Display for VectorPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Handle => Ok(()),
            Self::Coordinate(at) => write!(f, "[{}]", at + 1),
            Self::Direction(at) => write!(f, ".unit[{}]", at + 1),
            _ => write!(f, ".{}", format!("{self:?}").to_lowercase()),
        }
    }
}

pub(super) struct PreparedVectors {
    sequences: Arc<Sequences>,
    /// Each one's dimensions and norm.
    measures: Vec<(i32, f64)>,
    /// Each one's first coordinates, which are read far faster from here.
    heads: Vec<[f32; LONGEST_LIST]>,
    scales: Vec<f32>,
    nulls: Option<NullBuffer>,
}

fn measure<T: Copy + Into<f64>>(vector: &[T]) -> (i32, f64) {
    let ((eights, rest), mut squares) = (vector.as_chunks::<8>(), [0.0; 8]);
    let mut add =
        |numbers: &[T]| squares.iter_mut().zip(numbers).for_each(|(sum, &x)| *sum += x.into() * x.into());
    eights.iter().for_each(|eight| add(eight));
    add(rest);
    let norm = squares.iter().sum::<f64>().sqrt();
    let is_regular = (1.0 / LARGEST_COMPONENT..=LARGEST_COMPONENT).contains(&norm)
        || vector.iter().all(|&number| number.into() == 0.0);
    if is_regular && vector.len() <= MOST_DIMENSIONS { (vector.len() as i32, norm) } else { (IRREGULAR, 0.0) }
}

impl PreparedVectors {
    pub fn new(array: &ArrayRef, build: &Build) -> Result<Self> {
        let lists = Lists::new(array)?;
        let is_narrow = *lists.elements.data_type() == DataType::Float32;
        let wide = if is_narrow { None } else { Some(cast(&lists.elements, &DataType::Float64)?) };
        let narrow = cast(wide.as_ref().unwrap_or(&lists.elements), &DataType::Float32)?;
        let holes = narrow.logical_nulls().filter(|holes| holes.null_count() > 0);
        let is_whole = |list: std::ops::Range<usize>| {
            holes.iter().all(|holes| list.clone().all(|at| holes.is_valid(at)))
        };
        let nulls = NullBuffer::from_iter(lists.iter().map(|list| list.is_some_and(is_whole)));

        let (numbers, starts) = (narrow.as_primitive::<Float32Type>().values().clone(), lists.starts);
        let mut rows = vec![((0, 0.0), [0.0; LONGEST_LIST]); array.len()];
        let prepare = |first: usize, piece: &mut [((i32, f64), [f32; LONGEST_LIST])]| {
            for ((measured, head), ends) in piece.iter_mut().zip(starts[first..].windows(2)) {
                let own = &numbers[ends[0]..ends[1]];
                *measured = match &wide {
                    Some(wide) => measure(&wide.as_primitive::<Float64Type>().values()[ends[0]..ends[1]]),
                    None => measure(own),
                };
                head.iter_mut()
                    .zip(own)
                    .filter(|_| measured.0 != IRREGULAR)
                    .for_each(|(to, from)| *to = *from);
            }
        };
        build.pieces(&mut rows, 8, &prepare).map_err(index_error)?;
        let (measures, heads): (Vec<_>, _) = rows.into_iter().unzip();
        let scales = Vec::from_iter(
            measures.iter().map(|&(_, norm)| if norm > 0.0 { norm.recip() as f32 } else { 0.0 }),
        );
        let sequences = Arc::new(Sequences::Vectors(Vectors { numbers, starts, scales: scales.clone() }));
        Ok(Self {
            sequences,
            measures,
            heads,
            scales,
            nulls: Some(nulls).filter(|nulls| nulls.null_count() > 0),
        })
    }

    pub fn values(&self, part: VectorPart) -> Result<Values> {
        let (nulls, heads, measures) = (self.nulls.clone(), self.heads.iter(), self.measures.iter());
        let array: ArrayRef = match part {
            VectorPart::Handle => return Ok(Values::handles(Arc::clone(&self.sequences), nulls)),
            VectorPart::Dimensions => Arc::new(Int32Array::new(measures.map(|own| own.0).collect(), nulls)),
            VectorPart::Norm | VectorPart::Size => {
                Arc::new(Float64Array::new(measures.map(|own| own.1).collect(), nulls))
            }
            VectorPart::Coordinate(at) => {
                Arc::new(Float32Array::new(heads.map(|head| head[at]).collect(), nulls))
            }
            VectorPart::Direction(at) => Arc::new(Float32Array::new(
                heads.zip(&self.scales).map(|(head, scale)| head[at] * scale).collect(),
                nulls,
            )),
        };
        numbers(&array)
    }
}
