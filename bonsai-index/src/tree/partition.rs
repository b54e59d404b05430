//! Parts a list of ranks in two, keeping each part in order.

/// An entry's rank by each of two keys.
pub(super) type Ranks = [u16; 2];

/// Moves the items whose rank by `key` is below `limit` to the front. `spare` is at least as long as `list`.
pub(super) fn partition(list: &mut [Ranks], spare: &mut [Ranks], key: usize, limit: u16) {
    let spare = &mut spare[..list.len()];
    let (mut low, mut high) = whole_vectors(list, spare, key, limit);
    for at in low + high..list.len() {
        let ranks = list[at];
        (list[low], spare[high]) = (ranks, ranks);
        let is_low = usize::from(ranks[key % 2] < limit);
        (low, high) = (low + is_low, high + 1 - is_low);
    }
    list[low..].copy_from_slice(&spare[..high]);
}

/// Starts the job where the processor can, and says how many items it has put in `list` and in `spare`.
#[cfg(target_arch = "x86_64")]
fn whole_vectors(list: &mut [Ranks], spare: &mut [Ranks], key: usize, limit: u16) -> (usize, usize) {
    use std::arch::x86_64::*;

    use crate::lanes::SET_BITS;

    #[target_feature(enable = "avx2,popcnt")]
    fn with_avx2(list: &mut [Ranks], spare: &mut [Ranks], key: usize, limit: u16) -> (usize, usize) {
        let (shift, limit) = (_mm256_set1_epi32(16 * key as i32), _mm256_set1_epi32(limit.into()));
        let (mut low, mut high) = (0, 0);
        for at in (0..list.len() / 8).map(|vector| 8 * vector) {
            // SAFETY: the slice has the 32 bytes that are read.
            let items = unsafe { _mm256_loadu_si256(list[at..at + 8].as_ptr().cast()) };
            let ranks = _mm256_and_si256(_mm256_srlv_epi32(items, shift), _mm256_set1_epi32(0xFFFF));
            let are_low = _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpgt_epi32(limit, ranks))) as u8;
            for (part, len, lanes) in [(&mut *list, &mut low, are_low), (&mut *spare, &mut high, !are_low)] {
                let order = _mm_cvtsi64_si128(i64::from_le_bytes(SET_BITS[usize::from(lanes)]));
                let chosen = _mm256_permutevar8x32_epi32(items, _mm256_cvtepu8_epi32(order));
                // SAFETY: the slice has the 32 bytes that are written.
                unsafe { _mm256_storeu_si256(part[*len..*len + 8].as_mut_ptr().cast(), chosen) };
                *len += lanes.count_ones() as usize;
            }
        }
        (low, high)
    }

    if !(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")) {
        return (0, 0);
    }
    // SAFETY: the processor has both features.
    unsafe { with_avx2(list, spare, key, limit) }
}

#[cfg(not(target_arch = "x86_64"))]
fn whole_vectors(_: &mut [Ranks], _: &mut [Ranks], _: usize, _: u16) -> (usize, usize) {
    (0, 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_parts_keep_their_order() {
        for (len, key, limit) in
            [(5, 0, 3), (64, 1, 40_000), (1003, 0, 500), (1003, 1, 0), (1003, 1, u16::MAX)]
        {
            let mut list =
                Vec::from_iter((0..len).map(|at: u16| [at.wrapping_mul(7) % len, at.wrapping_mul(40_503)]));
            let (low, high): (Vec<Ranks>, Vec<Ranks>) = list.iter().partition(|ranks| ranks[key] < limit);
            partition(&mut list, &mut [[0; 2]; 1003], key, limit);
            assert_eq!(list, [low, high].concat());
        }
    }
}
