//! One outer row's walk of a search: depth first, and best child first.
//!
//! Which way a walk goes cannot be predicted, so little here branches on it.

use crate::lanes::{WIDTH, lanes_where, least};

/// The frames that are looked at together. Few walks have more.
const WINDOW: usize = 8;

/// Siblings that are yet to be visited, and their best-case scores.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
struct Frame {
    scores: [f64; WIDTH],
    start: u32,
    live: u32,
}

#[derive(Default)]
#[repr(align(64))]
pub(super) struct Walker {
    pub outer: u32,
    /// How many nodes it has visited.
    pub taken: usize,
    /// How many frames are in use.
    depth: usize,
    frames: Box<[Frame]>,
    /// A window's worth of NaN, and then each frame's least score. That is NaN for a spent frame.
    leasts: Box<[f64]>,
}

impl Walker {
    pub fn restart(&mut self, outer: u32) {
        (self.outer, self.taken, self.depth) = (outer, 0, 0);
        if self.frames.is_empty() {
            self.grow();
        }
    }

    #[cold]
    fn grow(&mut self) {
        let more = self.frames.len().max(WINDOW);
        self.frames = [&self.frames[..], &vec![Frame::default(); more]].concat().into();
        let mut leasts = self.leasts.to_vec();
        leasts.resize(WINDOW + self.frames.len(), f64::NAN);
        self.leasts = leasts.into();
    }

    #[inline(always)]
    pub fn push(&mut self, scores: &[f64; WIDTH], start: u32, live: u32) {
        if self.depth == self.frames.len() {
            self.grow();
        }
        self.frames[self.depth] = Frame { scores: *scores, start, live };
        self.leasts[WINDOW + self.depth] = least(scores, live);
        self.depth += usize::from(live != 0);
    }

    /// Drops the latest frames that have nothing within `cutoff`. False if none is left.
    #[inline(always)]
    pub fn unwind(&mut self, cutoff: f64) -> bool {
        loop {
            let is_deep = self.depth > WINDOW;
            let window: &[f64; WINDOW] = self.leasts[self.depth..].first_chunk().expect("it is padded");
            let promising = lanes_where(|lane| lane < WINDOW && window[lane] <= cutoff) as u8;
            self.depth = self.depth.saturating_sub(promising.leading_zeros() as usize);
            if !is_deep || promising != 0 {
                return promising != 0;
            }
        }
    }

    /// The most promising node of the latest frame. Call it after [`Walker::unwind`] has found one.
    #[inline(always)]
    pub fn take(&mut self) -> u32 {
        let (frame, held) = (&mut self.frames[self.depth - 1], &mut self.leasts[WINDOW + self.depth - 1]);
        let lane = (frame.live & !lanes_where(|lane| frame.scores[lane] > *held)).trailing_zeros();
        frame.live &= !(1 << lane);
        *held = least(&frame.scores, frame.live);
        self.taken += 1;
        frame.start + lane
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_deeper_than_the_window_takes_the_best_of_the_latest_frame_that_has_any() {
        let mut walker = Walker::default();
        walker.restart(0);
        for depth in 0..30 {
            let worst = if depth == 2 { 16.0 } else { f64::INFINITY };
            walker.push(&std::array::from_fn(|lane| worst - lane as f64), 100 * depth, 0b1000_0011);
        }
        let mut visit = |cutoff| walker.unwind(cutoff).then(|| walker.take());
        assert_eq!([visit(f64::INFINITY), visit(f64::INFINITY)], [Some(2900), Some(2901)]);
        assert_eq!([15.0; 3].map(&mut visit), [Some(207), Some(201), None]);
        assert_eq!(visit(f64::INFINITY), None);
    }
}
