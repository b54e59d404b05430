//! STL, in text and binary.

use std::io::Cursor;

use super::{Read, without_byte_order_mark};

const HEADER: usize = 80;
const TRIANGLE_BYTES: u64 = 50;

pub(super) fn read(bytes: &[u8]) -> Read {
    let counted = bytes.get(HEADER..).and_then(<[u8]>::split_first_chunk);
    let sizes = counted
        .map(|(count, rest)| (u64::from(u32::from_le_bytes(*count)), rest.len() as u64 / TRIANGLE_BYTES));
    // A binary file's header may start with "solid" too.
    let text = without_byte_order_mark(bytes).trim_ascii_start();
    if text.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"solid")) && !text.contains(&0) {
        return read_text(&String::from_utf8_lossy(text).to_ascii_lowercase());
    }
    match sizes {
        None => Err(format!("it ends after {} bytes, within its header", bytes.len())),
        Some((count, room)) if count != room => {
            Err(format!("its header counts {count} triangles, but it has the bytes of {room}"))
        }
        Some(_) => parse([&[0; HEADER], &bytes[HEADER..]].concat()),
    }
}

/// The parser reads one solid, and stops.
fn read_text(text: &str) -> Read {
    let is_kept = |line: &&str| !["solid", "endsolid"].iter().any(|word| line.trim_start().starts_with(word));
    let facets: String = text.lines().filter(is_kept).flat_map(|line| [line, "\n"]).collect();
    let triangles = parse(format!("solid all\n{facets}endsolid\n").into_bytes());
    match text
        .lines()
        .rfind(|line| !line.trim().is_empty())
        .is_some_and(|last| last.trim_start().starts_with("endsolid"))
    {
        true => triangles,
        false => Err("it ends before endsolid".to_owned()),
    }
}

fn parse(bytes: Vec<u8>) -> Read {
    let mut source = Cursor::new(bytes);
    let facets = stl_io::create_stl_reader(&mut source).map_err(|error| error.to_string())?;
    let corners = |(facet, number): (std::io::Result<stl_io::Triangle>, usize)| {
        Ok(facet
            .map_err(|error| format!("in facet {number}, {error}"))?
            .vertices
            .map(|vertex| vertex.0.map(f64::from)))
    };
    facets.zip(1..).map(corners).collect()
}
