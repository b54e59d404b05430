//! A shape that is more than a point. Most are only ever judged by their boxes, so paths may wait until a test needs them.

use std::borrow::Cow;
use std::cell::RefCell;
use std::fmt;
use std::sync::{Arc, OnceLock};

use super::{Extent, Figure, PlaneShape, PlaneShapeBuilder};
use crate::prefetch::prefetch;

/// A column of encoded shapes.
pub trait PathSource: Send + Sync {
    /// Adds the paths of a row, whose shape is known to be well formed.
    fn trace(&self, row: usize, builder: &mut PlaneShapeBuilder);

    fn bytes(&self, row: usize) -> &[u8];
}

pub struct Outline {
    extent: Extent,
    /// `None` if the figure was there from the start.
    source: Option<(Arc<dyn PathSource>, usize)>,
    figure: OnceLock<Figure>,
}

impl Outline {
    /// `extent` must be that of the row's paths.
    pub fn deferred(extent: Extent, source: Arc<dyn PathSource>, row: usize) -> Self {
        Self { extent, source: Some((source, row)), figure: OnceLock::new() }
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
                self.source.iter().for_each(|(source, row)| source.trace(*row, builder));
                builder.finish_figure()
            });
            traced.expect("a shape with an extent has paths")
        })
    }

    /// Starts to load what a test will read first.
    #[inline]
    pub(super) fn prefetch_paths(&self) {
        match (self.figure.get(), &self.source) {
            (Some(figure), _) => prefetch(figure.edges().vertices),
            (None, Some((source, row))) => prefetch(source.bytes(*row)),
            (None, None) => {}
        }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.figure.get().map_or(0, Figure::bytes)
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
            extent => PlaneShape::Outline(Arc::new(Outline { extent, source: None, figure: figure.into() })),
        })
    }
}
