//! Closed boxes with sides along the axes.

use geo::{Coord, Line};

use crate::lanes::{greater, lesser};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Extent {
    pub min: Coord,
    pub max: Coord,
}

#[inline]
pub(super) fn length(x: f64, y: f64) -> f64 {
    (x * x + y * y).sqrt()
}

impl Extent {
    pub(super) const PLANE: Self = Self {
        min: Coord { x: f64::NEG_INFINITY, y: f64::NEG_INFINITY },
        max: Coord { x: f64::INFINITY, y: f64::INFINITY },
    };

    /// The size of its largest coordinate.
    #[inline]
    pub fn magnitude(self) -> f64 {
        greater(greater(-self.min.x, self.max.x), greater(-self.min.y, self.max.y))
    }

    #[inline]
    pub fn of_point(point: Coord) -> Self {
        Self { min: point, max: point }
    }

    #[inline]
    pub(super) fn of_edge(edge: Line) -> Self {
        Self::of_point(edge.start).union(Self::of_point(edge.end))
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self {
            min: Coord { x: lesser(self.min.x, other.min.x), y: lesser(self.min.y, other.min.y) },
            max: Coord { x: greater(self.max.x, other.max.x), y: greater(self.max.y, other.max.y) },
        }
    }

    /// Of two boxes that meet.
    pub(super) fn intersection(self, other: Self) -> Self {
        Self {
            min: Coord { x: greater(self.min.x, other.min.x), y: greater(self.min.y, other.min.y) },
            max: Coord { x: lesser(self.max.x, other.max.x), y: lesser(self.max.y, other.max.y) },
        }
    }

    /// The least and greatest coordinate on an axis.
    pub fn on_axis(self, axis: usize) -> (f64, f64) {
        if axis == 0 { (self.min.x, self.max.x) } else { (self.min.y, self.max.y) }
    }

    /// Anticlockwise from the least.
    pub fn corners(self) -> [Coord; 4] {
        [self.min, Coord { x: self.max.x, y: self.min.y }, self.max, Coord { x: self.min.x, y: self.max.y }]
    }

    #[inline]
    pub fn meets(self, other: Self) -> bool {
        (self.min.x <= other.max.x)
            & (other.min.x <= self.max.x)
            & (self.min.y <= other.max.y)
            & (other.min.y <= self.max.y)
    }

    #[inline]
    pub fn covers(self, other: Self) -> bool {
        (self.min.x <= other.min.x)
            & (other.max.x <= self.max.x)
            & (self.min.y <= other.min.y)
            & (other.max.y <= self.max.y)
    }

    #[inline]
    pub(super) fn half_perimeter(self) -> f64 {
        (self.max.x - self.min.x) + (self.max.y - self.min.y)
    }

    /// Of its longer side.
    pub(super) fn length(self) -> f64 {
        greater(self.max.x - self.min.x, self.max.y - self.min.y)
    }

    /// The least distance, rounded as the planner's bounds are.
    #[inline]
    pub fn gap(self, other: Self) -> f64 {
        let (ahead, behind) = (self.min - other.max, other.min - self.max);
        length(greater(greater(ahead.x, behind.x), 0.0), greater(greater(ahead.y, behind.y), 0.0))
    }

    /// The greatest distance, rounded as the planner's bounds are.
    #[inline]
    pub(super) fn reach(self, other: Self) -> f64 {
        let (ahead, behind) = (self.min - other.max, other.min - self.max);
        length(lesser(ahead.x, behind.x), lesser(ahead.y, behind.y))
    }
}
