//! A shape that is more than a point. Most are only ever judged by their boxes, so paths may wait until a test needs them.

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;
use std::sync::{Arc, OnceLock};

use arrow::buffer::Buffer;
use geo::Coord;

use super::short_paths::ShortPath;
use super::{Extent, Figure, PlaneShape, PlaneShapeBuilder, Role};
use crate::prefetch::prefetch;

/// A shape in its host's encoding, which is known to be well formed.
pub struct Encoded {
    pub bytes: Buffer,
    /// Adds the paths in those.
    pub trace: fn(&[u8], &mut PlaneShapeBuilder),
    /// Its role and how many vertices it has, if there is only one path, and the bytes end with its little-endian x and y.
    pub sole_path: Option<(Role, u32)>,
}

pub struct Outline {
    extent: Extent,
    /// `None` if the figure was there from the start.
    source: Option<Encoded>,
    figure: OnceLock<Box<Figure>>,
}

impl Outline {
    /// `extent` must be that of its paths.
    pub fn deferred(extent: Extent, source: Encoded) -> Self {
        Self { extent, source: Some(source), figure: OnceLock::new() }
    }

    /// The same shape, with no hold on its source.
    pub fn detached(self) -> Self {
        self.figure();
        Self { source: None, ..self }
    }

    #[inline]
    pub fn extent(&self) -> Extent {
        self.extent
    }

    #[inline]
    pub fn figure(&self) -> &Figure {
        thread_local! {
            static BUILDER: RefCell<PlaneShapeBuilder> = RefCell::default();
        }
        self.figure.get_or_init(|| {
            let traced = BUILDER.with_borrow_mut(|builder| {
                self.source.iter().for_each(|source| (source.trace)(&source.bytes, builder));
                builder.finish_figure()
            });
            Box::new(traced.expect("a shape with an extent has paths"))
        })
    }

    /// `None` unless both are short paths, and floats can tell.
    #[inline]
    pub(super) fn meets_as_short_path(&self, other: &Self) -> Option<bool> {
        let (mut own, mut others) = (ShortPath::default(), ShortPath::default());
        self.read_path(&mut own)?;
        other.read_path(&mut others)?;
        own.meets(&others, [self.extent, other.extent])
    }

    #[inline(always)]
    fn read_path(&self, path: &mut ShortPath) -> Option<()> {
        let Some(Encoded { bytes, sole_path, .. }) = &self.source else {
            let figure = Some(self.figure()).filter(|figure| figure.paths.len() == 1)?;
            let (role, vertices) = figure.paths().next()?;
            return path.set(role, vertices.iter().copied());
        };
        let ((role, count), vertices) = ((*sole_path)?, bytes.as_rchunks::<8>().1.as_rchunks::<2>().1);
        let vertices = vertices[vertices.len() - count as usize..].iter();
        path.set(role, vertices.map(|vertex| Coord::from(vertex.map(f64::from_le_bytes))))
    }

    /// Starts to load what a test will read first.
    #[inline]
    pub(super) fn prefetch_paths(&self) {
        match (self.figure.get(), &self.source) {
            (Some(figure), _) => prefetch(&**figure),
            (None, Some(source)) => prefetch(&source.bytes[..]),
            (None, None) => {}
        }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.figure.get().map_or(0, |figure| size_of::<Figure>() + figure.bytes())
    }
}

impl fmt::Debug for Outline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.figure().fmt(f)
    }
}

impl<'a> PlaneShape<&'a Outline> {
    /// `None` if it is empty.
    pub fn figure(self) -> Option<Cow<'a, Figure>> {
        match self {
            PlaneShape::Empty => None,
            PlaneShape::Point(point) => Some(Cow::Owned(Figure::of_point(point))),
            PlaneShape::Outline(outline) => Some(Cow::Borrowed(outline.figure())),
        }
    }
}

impl PlaneShapeBuilder {
    /// The shape of the paths since the last call. It is empty if a coordinate was NaN.
    pub fn finish(&mut self) -> PlaneShape {
        self.finish_figure().map_or(PlaneShape::Empty, |figure| match figure.extent() {
            Extent { min, max } if min == max => PlaneShape::Point(min),
            extent => PlaneShape::Outline(Arc::new(Outline {
                extent,
                source: None,
                figure: Box::new(figure).into(),
            })),
        })
    }
}
