//! Arrow arrays and shapes as columns of numbers, with the facts that hold of each. It relies on `geometry`, and knows no tree.

mod native;
mod packed;
mod plane;
mod space;

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, UInt32Array, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use bonsai_planner::internal::{Facts, Kinds, Range, Type, Value, with_widest_vectors};

pub(crate) use native::{Native, with_native};
pub(crate) use packed::Packed;
pub use plane::PlaneColumns;
pub use space::{Solids, is_present, outcome, outcomes};

use crate::error::{IndexError, Result};
use crate::geometry::plane::Outlines;
use crate::geometry::sequence::Sequences;

/// The numeric type that holds a key of `data_type` in the same order.
pub fn key_type(data_type: &DataType) -> Option<Type> {
    use DataType::*;
    Some(match data_type {
        Int8 => Type::I8,
        Int16 => Type::I16,
        Int32 | Date32 | Time32(_) => Type::I32,
        Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) => Type::I64,
        UInt8 | Boolean => Type::U8,
        UInt16 => Type::U16,
        UInt32 => Type::U32,
        UInt64 => Type::U64,
        Float16 | Float32 => Type::F32,
        Float64 => Type::F64,
        _ => return None,
    })
}

/// How a key tells which rows are near each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Nearness {
    /// Their numbers are close, in a unit that is the key's own.
    Number,
    /// The same, in a unit that all such keys share.
    Coordinate,
    /// Few of their bits differ.
    Bits,
    /// It does not, and so is never split on.
    Unrelated,
}

/// One column of a tree's input, in the input's order.
#[derive(Debug, Clone)]
pub struct Values {
    data_type: DataType,
    ty: Type,
    buffer: Buffer,
    nulls: Option<NullBuffer>,
    facts: Facts,
    /// What the numbers stand for, if they are the last field of a shape.
    outlines: Option<Outlines>,
    /// What they stand for, if they are the field of a solid.
    solids: Option<Arc<Solids>>,
    /// What they stand for, if they are handles.
    sequences: Option<Arc<Sequences>>,
    pub nearness: Nearness,
}

impl Values {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        let unsupported = || IndexError::KeyType(array.data_type().clone());
        let ty = key_type(array.data_type()).ok_or_else(unsupported)?;
        let data = match array.data_type() {
            DataType::Boolean => cast(array, &DataType::UInt8).map_err(|_| unsupported())?.to_data(),
            DataType::Float16 => cast(array, &DataType::Float32).map_err(|_| unsupported())?.to_data(),
            _ => array.to_data(),
        };
        let width = ty.bits() as usize / 8;
        let buffer = data.buffers()[0].slice_with_length(data.offset() * width, data.len() * width);
        let nulls = data.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        let facts = with_native!(ty, T => find_facts::<T>(buffer.typed_data(), nulls.as_ref()));
        let data_type = data.data_type().clone();
        Ok(Self {
            data_type,
            ty,
            buffer,
            nulls,
            facts,
            outlines: None,
            solids: None,
            sequences: None,
            nearness: Nearness::Number,
        })
    }

    pub(crate) fn of_packed(
        packed: &Packed,
        data_type: DataType,
        nulls: Option<NullBuffer>,
        facts: Facts,
    ) -> Self {
        let (ty, outlines, sequences) = (packed.ty(), packed.outlines.clone(), packed.sequences.clone());
        let buffer = packed.clone().into_buffer().slice_with_length(0, packed.len() * ty.bits() as usize / 8);
        Self {
            data_type,
            ty,
            buffer,
            nulls,
            facts,
            outlines,
            solids: None,
            sequences,
            nearness: Nearness::Number,
        }
    }

    pub fn handles(sequences: Arc<Sequences>, nulls: Option<NullBuffer>) -> Self {
        let rows: ArrayRef = Arc::new(UInt32Array::new((0..sequences.rows() as u32).collect(), nulls));
        let rows = Self::new(&rows).expect("these are numbers");
        Self { sequences: Some(sequences), nearness: Nearness::Unrelated, ..rows }
    }

    /// A stand-in for a key that could not be computed.
    pub fn failed(ty: Type, len: usize) -> Self {
        let buffer = with_native!(ty, T => Buffer::from_vec(vec![T::default(); len]));
        let facts = Facts { kinds: Kinds::FAILED, range: ty.range() };
        Self {
            data_type: DataType::Null,
            ty,
            buffer,
            nulls: None,
            facts,
            outlines: None,
            solids: None,
            sequences: None,
            nearness: Nearness::Number,
        }
    }

    pub fn facts(&self) -> Facts {
        self.facts
    }

    /// `None` if the row is NULL.
    pub fn get(&self, row: usize) -> Option<Value> {
        with_native!(self.ty, T => (self.kind::<T>(row) != Kinds::NULL).then(|| self.slice::<T>()[row].value()))
    }

    pub(crate) fn rows(&self) -> usize {
        self.buffer.len() / (self.ty.bits() as usize / 8)
    }

    /// Visits each row that is a number.
    #[inline(always)]
    pub(crate) fn each(&self, mut visit: impl FnMut(usize, Value)) {
        with_native!(self.ty, T => for (row, number) in self.slice::<T>().iter().enumerate() {
            if self.kind::<T>(row) == Kinds::NUMBER {
                visit(row, number.value());
            }
        });
    }

    /// Whether the two hold the same bits in the same order.
    pub fn same_as(&self, other: &Self) -> bool {
        (&self.data_type, self.facts, &self.nulls) == (&other.data_type, other.facts, &other.nulls)
            && self.outlines.as_ref().map(Arc::as_ptr) == other.outlines.as_ref().map(Arc::as_ptr)
            && self.sequences.as_ref().map(Arc::as_ptr) == other.sequences.as_ref().map(Arc::as_ptr)
            && match (&self.solids, &other.solids) {
                (Some(own), Some(others)) => own.same_as(others),
                (own, others) => own.is_none() && others.is_none(),
            }
            && (self.buffer.ptr_eq(&other.buffer) || self.buffer == other.buffer)
    }

    /// Whether the two are one in memory, as the corners of points are.
    pub fn is_shared_with(&self, other: &Self) -> bool {
        self.buffer.ptr_eq(&other.buffer) && self.same_as(other)
    }

    pub(crate) fn outlines(&self) -> Option<&Outlines> {
        self.outlines.as_ref()
    }

    pub fn sequences(&self) -> Option<&Arc<Sequences>> {
        self.sequences.as_ref()
    }

    pub(crate) fn solids(&self) -> Option<&Solids> {
        self.solids.as_deref()
    }

    pub(crate) fn nulls(&self) -> Option<&NullBuffer> {
        self.nulls.as_ref()
    }

    pub(crate) fn ty(&self) -> Type {
        self.ty
    }

    pub(crate) fn data_type(&self) -> &DataType {
        &self.data_type
    }

    #[inline]
    pub(crate) fn slice<T: Native>(&self) -> &[T] {
        self.buffer.typed_data()
    }

    /// Whether some row is NULL or NaN.
    pub(crate) fn is_irregular(&self) -> bool {
        self.facts.kinds.intersects(Kinds::NULL | Kinds::NAN)
    }

    #[inline]
    pub(crate) fn kind<T: Native>(&self, row: usize) -> Kinds {
        let null = self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        if null { Kinds::NULL } else { self.slice::<T>()[row].kind() }
    }
}

fn find_facts<T: Native>(values: &[T], nulls: Option<&NullBuffer>) -> Facts {
    const STRIDE: usize = 8;
    // Several running bounds let the loop vectorise. NaN passes neither test, and so is skipped.
    let (lo, hi, nan) = with_widest_vectors!({
        let (mut lo, mut hi, mut nan) = ([T::TOP; STRIDE], [T::BOTTOM; STRIDE], [0_u64; STRIDE]);
        let mut see = |lane: usize, value: T| {
            lo[lane] = if value < lo[lane] { value } else { lo[lane] };
            hi[lane] = if value > hi[lane] { value } else { hi[lane] };
            nan[lane] += u64::from(value.partial_cmp(&value).is_none());
        };
        if let Some(nulls) = nulls {
            nulls.valid_indices().for_each(|row| see(0, values[row]));
        } else {
            let (whole, rest) = values.as_chunks::<STRIDE>();
            for chunk in whole {
                for (lane, &value) in chunk.iter().enumerate() {
                    see(lane, value);
                }
            }
            rest.iter().for_each(|&value| see(0, value));
        }
        (lo, hi, nan)
    });
    let ranges = lo.into_iter().zip(hi).filter(|(lo, hi)| lo <= hi);
    let range = ranges.map(|(lo, hi)| Range { lo: lo.value(), hi: hi.value() }).reduce(Range::union);

    let mut kinds = range.map_or(Kinds::default(), |_| Kinds::NUMBER);
    if nulls.is_some() {
        kinds = kinds | Kinds::NULL;
    }
    if nan != [0; STRIDE] {
        let valid = (0..values.len()).filter(|&row| nulls.is_none_or(|nulls| nulls.is_valid(row)));
        kinds = valid.fold(kinds, |kinds, row| kinds | values[row].kind());
    }
    let zero = T::default().value();
    Facts { kinds, range: range.unwrap_or(Range { lo: zero, hi: zero }) }
}

/// `values` as an array of `data_type`, whose native type must be `T`.
pub(crate) fn to_array<T: Native>(
    data_type: &DataType,
    values: Vec<T>,
    nulls: Option<NullBuffer>,
) -> ArrayRef {
    let builder = ArrayData::builder(data_type.clone()).len(values.len()).nulls(nulls);
    make_array(builder.add_buffer(Buffer::from_vec(values)).build().expect("the type matches the buffer"))
}
