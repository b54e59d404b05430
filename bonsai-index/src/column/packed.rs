//! Numbers of one type, as kernels read them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::buffer::Buffer;
use bonsai_planner::internal::{SOLID_FIELD, Type};

use super::{Native, with_native};
use crate::error::Result;
use crate::geometry::plane::{Outline, Outlines};
use crate::geometry::sequence::Sequences;
use crate::lanes::WIDTH;

/// Addresses that differ by a multiple of this compete for the same few lines of a cache.
const CACHE_PERIOD: usize = 4096;
/// Five lines, which shares no factor with the period's.
const STAGGER: usize = 320;
/// Allocators align only large blocks alike.
const LEAST_STAGGERED_BYTES: usize = 4 * CACHE_PERIOD;

/// A kernel reads whole vectors, so spare elements follow the last.
#[derive(Debug, Clone)]
pub(crate) struct Packed {
    ty: Type,
    len: usize,
    buffer: Buffer,
    /// What the numbers stand for, if they are the last field of a shape.
    pub outlines: Option<Outlines>,
    /// What they stand for, if they are handles.
    pub sequences: Option<Arc<Sequences>>,
    /// The numbers of the solids or the volumes that it stands for. Those of an inner side are padded too.
    pub solids: Arc<[Buffer]>,
}

impl Packed {
    const PADDING: usize = 2 * WIDTH;

    /// An empty vector that can take `len` values and be packed without a copy.
    pub fn vec<T>(len: usize) -> Vec<T> {
        Vec::with_capacity(len + Self::PADDING)
    }

    /// The same, filled with zeros.
    pub fn zeros<T: Native>(len: usize) -> Vec<T> {
        let mut values = vec![T::default(); len + Self::PADDING];
        values.truncate(len);
        values
    }

    /// Of the `len` values that `fill` appends to a vector.
    ///
    /// A kernel reads many columns at one position. So each starts at another place in the cache, or they would evict each other.
    pub fn staggered<T: Native>(len: usize, fill: impl FnOnce(&mut Vec<T>) -> Result<()>) -> Result<Self> {
        static TURN: AtomicUsize = AtomicUsize::new(0);
        let period = if len * size_of::<T>() < LEAST_STAGGERED_BYTES { size_of::<T>() } else { CACHE_PERIOD };
        let mut values = Self::vec::<T>(len + period / size_of::<T>() - 1);
        let skipped =
            TURN.fetch_add(STAGGER, Ordering::Relaxed).wrapping_sub(values.as_ptr().addr()) % period;
        values.resize(skipped / size_of::<T>(), T::default());
        fill(&mut values)?;
        let whole = Self::new(values);
        Ok(Self { len: whole.len - skipped / size_of::<T>(), buffer: whole.buffer.slice(skipped), ..whole })
    }

    /// The same, of what an iterator gives.
    pub fn collected<T: Native>(items: impl ExactSizeIterator<Item = T>) -> Result<Self> {
        Self::staggered(items.len(), |values| {
            values.extend(items);
            Ok(())
        })
    }

    pub fn new<T: Native>(mut values: Vec<T>) -> Self {
        let len = values.len();
        values.reserve_exact(Self::PADDING);
        values.resize(len + Self::PADDING, T::default());
        Self {
            ty: T::TYPE,
            len,
            buffer: Buffer::from_vec(values),
            outlines: None,
            sequences: None,
            solids: Arc::default(),
        }
    }

    /// Stands for solids whose numbers are in `columns`, and has no values of its own.
    pub fn of_solids(len: usize, columns: impl IntoIterator<Item = Buffer>) -> Self {
        let solids = columns.into_iter().collect();
        Self { ty: SOLID_FIELD, len, buffer: Buffer::default(), outlines: None, sequences: None, solids }
    }

    pub fn into_buffer(self) -> Buffer {
        self.buffer
    }

    pub fn ty(&self) -> Type {
        self.ty
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The values and the padding.
    #[inline]
    pub fn slice<T: Native>(&self) -> &[T] {
        debug_assert_eq!(self.ty, T::TYPE);
        self.buffer.typed_data()
    }

    pub fn lane(&self, at: usize) -> u64 {
        with_native!(self.ty, T => self.slice::<T>()[at].lane())
    }

    pub fn address(&self) -> *const u8 {
        self.buffer.as_ptr()
    }

    pub fn bytes(&self) -> usize {
        // Rows that hold one value share its outline.
        let outlines = self.outlines.iter().flat_map(|outlines| outlines.iter());
        let share =
            |outline: &Arc<Outline>| size_of_val(outline) + outline.bytes() / Arc::strong_count(outline);
        self.buffer.capacity()
            + self.solids.iter().map(Buffer::capacity).sum::<usize>()
            + outlines.map(share).sum::<usize>()
            + self.sequences.as_ref().map_or(0, |sequences| sequences.bytes())
    }
}
