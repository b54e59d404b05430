//! Compares the scores of an item's lanes. A search does so at every step, and the compiler finds poor code for it.

use crate::lanes::{WIDTH, each_lane, lanes_where, lesser};

/// Gives the result of a function of `avx2`, if the processor can run it.
macro_rules! try_avx2 {
    ($function:ident($($argument:expr),*)) => {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has the feature.
            return unsafe { avx2::$function($($argument),*) };
        }
    };
}

/// The lanes that score `limit` or better.
#[inline(always)]
pub(crate) fn within(scores: &[f64; WIDTH], limit: f64) -> u32 {
    lanes_where(|lane| scores[lane] <= limit)
}

/// The least score among the `live` lanes, none of which may be NaN. It is infinite if there are none.
#[inline(always)]
pub fn least(scores: &[f64; WIDTH], live: u32) -> f64 {
    try_avx2!(least(scores, live));
    each_lane(live).fold(f64::INFINITY, |least, lane| lesser(scores[lane], least))
}

/// The first of the `live` lanes that has the [`least`] score. There must be one.
#[inline(always)]
pub fn best_lane(scores: &[f64; WIDTH], live: u32) -> u32 {
    try_avx2!(best_lane(scores, live));
    (live & within(scores, least(scores, live))).trailing_zeros()
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use crate::lanes::WIDTH;

    #[inline]
    #[target_feature(enable = "avx2")]
    fn quarter(scores: &[f64; WIDTH], first: usize) -> __m256d {
        // SAFETY: the slice has the 32 bytes that are read.
        unsafe { _mm256_loadu_pd(scores[first..first + 4].as_ptr()) }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn least_in_every_lane(scores: &[f64; WIDTH], live: u32) -> __m256d {
        let (live, none) = (_mm256_set1_epi32(live as i32), _mm256_set1_pd(f64::INFINITY));
        let alive = |first: i64| {
            let signs =
                _mm256_sllv_epi64(live, _mm256_setr_epi64x(63 - first, 62 - first, 61 - first, 60 - first));
            _mm256_blendv_pd(none, quarter(scores, first as usize), _mm256_castsi256_pd(signs))
        };
        let four = _mm256_min_pd(_mm256_min_pd(alive(0), alive(4)), _mm256_min_pd(alive(8), alive(12)));
        let two = _mm256_min_pd(four, _mm256_permute2f128_pd::<1>(four, four));
        _mm256_min_pd(two, _mm256_permute_pd::<0b0101>(two))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    pub(super) fn least(scores: &[f64; WIDTH], live: u32) -> f64 {
        _mm256_cvtsd_f64(least_in_every_lane(scores, live))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    pub(super) fn best_lane(scores: &[f64; WIDTH], live: u32) -> u32 {
        let least = least_in_every_lane(scores, live);
        let equal =
            |first| _mm256_movemask_pd(_mm256_cmp_pd::<_CMP_EQ_OQ>(quarter(scores, first), least)) << first;
        (live & (equal(0) | equal(4) | equal(8) | equal(12)) as u32).trailing_zeros()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_lane_is_the_first_live_one_with_the_least_score() {
        let choices = [f64::INFINITY, 2.0, -0.0, 0.0, -7.5, f64::NEG_INFINITY, f64::INFINITY];
        for live in 1..1_u32 << WIDTH {
            let scores = std::array::from_fn(|lane| match live >> lane & 1 {
                1 => choices[(live as usize / 3 + lane * lane) % (1 + live as usize % choices.len())],
                _ => [f64::NAN, f64::NEG_INFINITY][lane % 2],
            });
            let best =
                each_lane(live).reduce(|best, lane| if scores[lane] < scores[best] { lane } else { best });
            assert_eq!(Some(best_lane(&scores, live) as usize), best, "{live:b}");
            assert_eq!(Some(least(&scores, live)), best.map(|lane| scores[lane]));
        }
    }
}
