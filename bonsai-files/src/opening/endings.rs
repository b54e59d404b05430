//! What a file's name says of it.

use std::io::Read;

/// Of the files that are read whole.
pub(super) const LAYER: &str = "layer";
/// CSV by a name that notes have too.
pub(super) const PROSE: &str = "txt";

/// Each format's endings. Where a folder has as many files of two, the earlier wins.
const FORMATS: [(&str, &[&str]); 10] = [
    ("parquet", &["parquet", "parq", "pq", "geoparquet"]),
    ("arrow", &["arrow", "arrows", "feather", "ipc"]),
    ("csv", &["csv", "tsv", "tab"]),
    ("xlsx", &["xlsx", "xlsm", "xlsb", "xls", "ods"]),
    ("bed", &["bed"]),
    ("gff3", &["gff3", "gff"]),
    ("vcf", &["vcf"]),
    (LAYER, &["shp", "fgb", "gpkg", "geojson", "zip", "ply"]),
    ("json", &["json", "jsonl", "ndjson"]),
    (PROSE, &["txt"]),
];

pub(super) fn format_of(path: &str) -> Option<&'static str> {
    let path = path.to_lowercase();
    let plain =
        [".gz", ".bgz", ".bz2", ".xz", ".zst"].into_iter().find_map(|ending| path.strip_suffix(ending));
    let (_, ending) = plain.unwrap_or(&path).rsplit_once('.')?;
    FORMATS.iter().find(|(_, endings)| endings.contains(&ending)).map(|(format, _)| *format)
}

/// Whether its name is that of a table's file, and so not of a script.
pub fn is_data_file(path: &str) -> bool {
    format_of(path).is_some_and(|format| format != PROSE)
}

/// That of most of the files.
pub(super) fn commonest<'a>(paths: impl Iterator<Item = &'a str>) -> Option<&'static str> {
    let formats = Vec::from_iter(paths.filter_map(format_of));
    let count = |format: &str| formats.iter().filter(|&&own| own == format).count();
    let present = FORMATS.iter().rev().map(|(format, _)| *format).filter(|format| count(format) > 0);
    present.max_by_key(|&format| (format != PROSE, count(format)))
}

/// For a file on this machine whose name says nothing.
pub(super) fn format_by_start(path: &str) -> Option<&'static str> {
    let mut start = [0; 6];
    std::fs::File::open(path).ok()?.read_exact(&mut start).ok()?;
    match &start {
        [b'P', b'A', b'R', b'1', ..] => Some("parquet"),
        b"ARROW1" => Some("arrow"),
        [b'F', b'E', b'A', b'1', ..] => Some(OLD_FEATHER),
        _ => None,
    }
}

pub(super) const OLD_FEATHER: &str = "feather 1";

/// Whether it is one that systems and writers leave beside data, and that holds no rows of its own.
pub(super) fn is_companion(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default().to_lowercase();
    let names = [
        "_success",
        "_metadata",
        "_common_metadata",
        ".ds_store",
        "thumbs.db",
        "desktop.ini",
        ".gitkeep",
        ".gitignore",
    ];
    let starts = ["._", "~$", ".~lock.", "_committed_", "_started_", ".bonsai-export-"];
    let endings = [".crc", ".tbi", ".csi", ".shx", ".prj", ".cpg", ".sbn", ".sbx", ".qix"];
    names.contains(&name.as_str())
        || starts.iter().any(|start| name.starts_with(start))
        || endings.iter().any(|ending| name.ends_with(ending))
}
