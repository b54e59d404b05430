//! Numbers of one type, as kernels read them.

use std::sync::Arc;

use arrow::buffer::Buffer;
use bonsai_planner::internal::Type;

use super::Native;
use crate::shape::{Outline, Outlines};
use crate::tree::WIDTH;

/// A kernel reads whole vectors, so spare elements follow the last.
#[derive(Debug, Clone)]
pub(crate) struct Packed {
    ty: Type,
    len: usize,
    buffer: Buffer,
    /// What the numbers stand for, if they are the last field of a shape.
    pub outlines: Option<Outlines>,
}

impl Packed {
    const PADDING: usize = 2 * WIDTH;

    /// An empty vector that can take `len` values and be packed without a copy.
    pub fn vec<T>(len: usize) -> Vec<T> {
        Vec::with_capacity(len + Self::PADDING)
    }

    pub fn new<T: Native>(mut values: Vec<T>) -> Self {
        let len = values.len();
        values.reserve_exact(Self::PADDING);
        values.resize(len + Self::PADDING, T::default());
        Self { ty: T::TYPE, len, buffer: Buffer::from_vec(values), outlines: None }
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

    pub fn address(&self) -> *const u8 {
        self.buffer.as_ptr()
    }

    pub fn bytes(&self) -> usize {
        // Rows that hold one value share its outline.
        let outlines = self.outlines.iter().flat_map(|outlines| outlines.iter());
        let share =
            |outline: &Arc<Outline>| size_of_val(outline) + outline.bytes() / Arc::strong_count(outline);
        self.buffer.capacity() + outlines.map(share).sum::<usize>()
    }
}
