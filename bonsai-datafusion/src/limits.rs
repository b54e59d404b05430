//! How much memory the process can have.

/// In bytes. Stacks count towards a limit on data too.
#[cfg(unix)]
pub fn address_space_limit() -> Option<usize> {
    let limit = |resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
        // SAFETY: it only writes to `limit`.
        unsafe { libc::getrlimit(resource, &raw mut limit) };
        usize::try_from(limit.rlim_cur).ok().filter(|_| limit.rlim_cur != libc::RLIM_INFINITY)
    };
    [libc::RLIMIT_AS, libc::RLIMIT_DATA].into_iter().filter_map(limit).min()
}

/// In bytes.
#[cfg(not(unix))]
pub fn address_space_limit() -> Option<usize> {
    None
}

/// The bytes in a size such as `512m` or `1.5 GB`. A number alone is of bytes.
pub fn parse_size(text: &str) -> Result<usize, String> {
    let text = text.to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units =
        [["", "b", ""], ["k", "kb", "kib"], ["m", "mb", "mib"], ["g", "gb", "gib"], ["t", "tb", "tib"]];
    match (number.trim().parse::<f64>(), units.iter().position(|names| names.contains(&unit))) {
        (Ok(number), Some(power)) if number > 0.0 => Ok((number * 1024_f64.powi(power as i32)) as usize),
        _ => Err("expected a positive number and a unit, such as 512m or 2g".to_owned()),
    }
}

/// In bytes: the machine's, or its container's limit if that is less.
pub(crate) fn machine_memory() -> usize {
    let limit = |path| std::fs::read_to_string(path).ok()?.trim().parse().ok();
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"].map(limit);
    limits.into_iter().flatten().fold(installed_memory().unwrap_or(USUAL_MEMORY), usize::min)
}

/// For a machine that does not say.
const USUAL_MEMORY: usize = 1 << 31;

#[cfg(unix)]
fn installed_memory() -> Option<usize> {
    // SAFETY: it takes only a number.
    let value = |name| usize::try_from(unsafe { libc::sysconf(name) }).ok();
    value(libc::_SC_PHYS_PAGES)?.checked_mul(value(libc::_SC_PAGESIZE)?)
}

#[cfg(not(unix))]
fn installed_memory() -> Option<usize> {
    None
}
