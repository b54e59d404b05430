//! Lets a loop use vectors that are wider than the build may assume.

/// Evaluates an expression in a copy that is compiled for this processor. Only what is inlined into it gains.
///
/// Rust never fuses a multiplication and an addition, so every copy gives the same bits.
#[doc(hidden)]
#[macro_export]
macro_rules! with_widest_vectors {
    ($work:expr) => {
        $crate::internal::run_on_widest_vectors(
            #[inline(always)]
            || $work,
        )
    };
}

#[inline(always)]
pub fn run_on_widest_vectors<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(all(target_arch = "x86_64", not(debug_assertions)))]
    {
        use std::arch::is_x86_feature_detected as has;

        #[target_feature(enable = "avx512f,avx512dq,avx512vl,avx512bw,popcnt,bmi1,bmi2,lzcnt")]
        fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        #[target_feature(enable = "avx2,popcnt,bmi1,bmi2,lzcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }

        if has!("avx2") && has!("popcnt") && has!("bmi1") && has!("bmi2") && has!("lzcnt") {
            if has!("avx512f") && has!("avx512dq") && has!("avx512vl") && has!("avx512bw") {
                // SAFETY: the processor has every feature that the function enables.
                return unsafe { with_avx512(work) };
            }
            // SAFETY: likewise.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}
