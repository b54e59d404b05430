//! Numbers of one type, as kernels read them.

use arrow::buffer::Buffer;
use bonsai_planner::internal::Type;

use super::Native;
use crate::tree::WIDTH;

/// A kernel reads whole vectors, so spare elements follow the last.
#[derive(Debug, Clone)]
pub(crate) struct Packed {
    ty: Type,
    len: usize,
    buffer: Buffer,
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
        Self { ty: T::TYPE, len, buffer: Buffer::from_vec(values) }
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
        self.buffer.capacity()
    }
}
