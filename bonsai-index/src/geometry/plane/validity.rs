//! Whether polygons are valid, as the OGC defines it and GEOS checks it.

use std::collections::HashMap;

use geo::Coord;

use super::edges::Edge;
use super::exact_point::{Contact, Crossing, bits, contact};
use super::figure::Path;
use super::{Extent, Figure, Role};

/// What is wrong, and a place where it shows.
pub type Flaw = (&'static str, Coord);

/// A vertex where two rings meet, and their numbers.
type Touch = (Coord, [usize; 2]);

impl Figure {
    /// Of a polygon or a multipolygon, each of whose rings has three corners or more.
    pub fn check_polygons(&self) -> Result<(), Flaw> {
        let mut touches = self.touches()?;
        touches.sort_by_key(|(_, rings)| rings[0]);
        let mut first = 0;
        for rings in self.paths.chunk_by(|_, next| next.role == Role::Hole) {
            let own = first..first + rings.len();
            let [from, to] =
                [own.start, own.end].map(|ring| touches.partition_point(|(_, rings)| rings[0] < ring));
            let within =
                Vec::from_iter(touches[from..to].iter().copied().filter(|(_, rings)| rings[1] < own.end));
            if rings.len() > 1 {
                self.part(rings).check_windings(&within, "Hole lies outside shell")?;
                check_is_connected(&within, first, rings.len())?;
            }
            first = own.end;
        }
        let is_one = self.paths[1..].iter().all(|path| path.role == Role::Hole);
        if is_one { Ok(()) } else { self.check_windings(&touches, "Nested shells") }
    }

    /// The earlier ring of each is first.
    fn touches(&self) -> Result<Vec<Touch>, Flaw> {
        let (mut touches, mut flaw) = (Vec::new(), None);
        let ring_of = |edge: Edge| self.paths.partition_point(|path| path.end <= edge.at);
        self.edges().any_pair(self.edges(), Extent::PLANE, |a, b| {
            flaw = match (a.at < b.at).then(|| contact(a.line, b.line)) {
                None | Some(Contact::Apart) => None,
                Some(Contact::Crossing) => {
                    Some(("Self-intersection", Crossing::of(a.line, b.line).rounded()))
                }
                Some(Contact::Touching(point, Some(_))) => Some(("Self-intersection", point)),
                Some(Contact::Touching(..)) if b.at == a.at + 1 => None,
                Some(Contact::Touching(point, None)) if ring_of(a) == ring_of(b) => {
                    let Path { start, end, .. } = self.paths[ring_of(a)];
                    (a.at != start || b.at + 2 != end).then_some(("Ring Self-intersection", point))
                }
                Some(Contact::Touching(point, None)) => {
                    touches.push((point, [a, b].map(ring_of)));
                    None
                }
            };
            flaw.is_some()
        });
        flaw.map_or(Ok(touches), Err)
    }

    /// No point may be wound round twice, or backwards. Each face reaches a ring's start or a touch.
    fn check_windings(&self, touches: &[Touch], flaw: &'static str) -> Result<(), Flaw> {
        let mut points = self.paths().map(|(_, ring)| ring[0]).chain(touches.iter().map(|touch| touch.0));
        let is_wrong =
            |point: &Coord| self.neighbourhood(point).windings().any(|winding| !(0..=1).contains(&winding));
        points.find(is_wrong).map_or(Ok(()), |point| Err((flaw, point)))
    }
}

/// Rings that touch in a loop cut off what lies between them.
fn check_is_connected(touches: &[Touch], first: usize, count: usize) -> Result<(), Flaw> {
    let mut rings_at: HashMap<[u64; 2], Vec<usize>> = HashMap::new();
    let mut leaders = Vec::from_iter(0..count);
    for &(point, ring) in
        &Vec::from_iter(touches.iter().flat_map(|&(point, rings)| rings.map(|ring| (point, ring - first))))
    {
        let known = rings_at.entry(bits(point)).or_default();
        if known.contains(&ring) {
            continue;
        }
        if let Some(&earlier) = known.first() {
            let [own, others] = [ring, earlier].map(|mut at| {
                while leaders[at] != at {
                    leaders[at] = leaders[leaders[at]];
                    at = leaders[at];
                }
                at
            });
            if own == others {
                return Err(("Interior is disconnected", point));
            }
            leaders[own] = others;
        }
        known.push(ring);
    }
    Ok(())
}
