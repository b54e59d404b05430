//! Each function's name, its parameters and what it does.

use std::sync::{Arc, LazyLock};

use bonsai_index::internal::SetOperation;
use bonsai_planner::internal::{Metric, Relation};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::ScalarUDF;

use super::accessors::Property;
use super::construct::{Derivation, Gathering, Selection};
use super::delegated::{self, Delegated};
use super::function::PlaneFunction;
use super::georeference::Curved;
use super::measures::Measure;
use super::pairs::PlaneTest;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Parameter {
    Geometry,
    Number,
    Text,
    /// A whole number or text.
    Style,
    /// A constant: a number at EPSG, or any spelling of a reference system.
    Crs,
    /// A constant that must have this value, for this reason.
    Only(bool, &'static str),
    Flag,
}

/// What a function that only checks a value makes of its mark. Each may set the reference system too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Marking {
    /// With a reference system, edges become straight.
    Parsed,
    KeepsEdges,
    Straight,
    Spherical,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    Test(PlaneTest),
    /// It only marks a join, which is rewritten.
    Neighbours,
    /// From any encoding to checked WKB, as geometry.
    Parse(Marking),
    FromGeoJson,
    AsBinary,
    AsText,
    AsGeoJson,
    Envelope,
    MakeEnvelope,
    Describe(Property),
    Measure(Measure),
    IsValid,
    IsValidReason(Delegated),
    Centroid(Delegated),
    Delegated(Delegated),
    Derive(Derivation),
    Overlay(SetOperation),
    /// Of two geometries, or of a list.
    Gather(Gathering),
    Dump,
    Srid,
    Transform,
}

/// What a function does about edges that are great arcs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnArcs {
    /// It has no use for edges.
    Passes,
    /// It measures on the sphere.
    Follows,
    /// It refuses a shape that has this part.
    Misreads(Curved),
    Refuses,
}

impl Action {
    /// `None` if it gives geometry.
    pub(super) fn plain_result(&self, arguments: usize) -> Option<DataType> {
        match self {
            Action::Test(test) => Some(test.result_type(arguments)),
            Action::Neighbours | Action::IsValid => Some(DataType::Boolean),
            Action::AsBinary => Some(DataType::BinaryView),
            Action::AsText | Action::AsGeoJson => Some(DataType::Utf8View),
            Action::Measure(_) => Some(DataType::Float64),
            Action::Srid => Some(DataType::Int32),
            Action::Describe(property) => property.plain_result(),
            Action::Delegated(delegated) | Action::IsValidReason(delegated) => delegated.plain_result.clone(),
            _ => None,
        }
    }

    pub(super) fn on_arcs(&self, arguments: usize) -> OnArcs {
        match self {
            Action::Test(test) if test.has_spherical_form() => OnArcs::Follows,
            Action::Measure(_) | Action::Neighbours => OnArcs::Follows,
            Action::Envelope if arguments == 1 => OnArcs::Misreads(Curved::Edges),
            Action::IsValid => OnArcs::Misreads(Curved::Edges),
            Action::Delegated(delegated) | Action::IsValidReason(delegated) | Action::Centroid(delegated) => {
                delegated.misreads.map_or(OnArcs::Passes, OnArcs::Misreads)
            }
            Action::Derive(Derivation::Part(_)) => OnArcs::Passes,
            Action::Test(_) | Action::Envelope | Action::Derive(_) | Action::Overlay(_) => OnArcs::Refuses,
            Action::Gather(Gathering::Union) => OnArcs::Refuses,
            _ => OnArcs::Passes,
        }
    }
}

/// A name, the parameters that it needs, those that may follow, and what it does.
type Entry = (&'static str, &'static [Parameter], &'static [Parameter], Action);

fn entries() -> Vec<Entry> {
    use Action::{Derive, Describe, Gather, Overlay, Parse, Test};
    use Parameter::*;
    const ONE: &[Parameter] = &[Geometry];
    const TWO: &[Parameter] = &[Geometry, Geometry];
    const NUMBERED: &[Parameter] = &[Geometry, Number];
    const SPHERE: &[Parameter] = &[Only(false, "Bonsai measures on a sphere, and not on a spheroid")];
    let holds = |relation| Test(PlaneTest::Holds(relation));
    let part = |selection| Derive(Derivation::Part(selection));
    vec![
        ("st_intersects", TWO, &[], holds(Relation::Intersects)),
        ("st_disjoint", TWO, &[], Test(PlaneTest::Disjoint)),
        ("st_contains", TWO, &[], holds(Relation::Contains)),
        ("st_within", TWO, &[], Test(PlaneTest::HoldsReversed(Relation::Contains))),
        ("st_covers", TWO, &[], holds(Relation::Covers)),
        ("st_coveredby", TWO, &[], Test(PlaneTest::HoldsReversed(Relation::Covers))),
        ("st_touches", TWO, &[], holds(Relation::Touches)),
        ("st_equals", TWO, &[], holds(Relation::Equals)),
        ("st_crosses", TWO, &[], holds(Relation::Crosses)),
        ("st_overlaps", TWO, &[], holds(Relation::Overlaps)),
        ("st_intersects_extent", TWO, &[], Test(PlaneTest::BoxesMeet)),
        ("st_relate", TWO, &[Text], Test(PlaneTest::Relate)),
        ("st_dwithin", &[Geometry, Geometry, Number], SPHERE, Test(PlaneTest::WithinDistance)),
        ("st_distance", TWO, SPHERE, Test(PlaneTest::Distance(Metric::Least))),
        ("st_maxdistance", TWO, &[], Test(PlaneTest::Distance(Metric::Greatest))),
        ("st_distancesphere", TWO, &[], Test(PlaneTest::DistanceOnSphere)),
        ("st_before", &[Geometry, Geometry, Text], &[], Test(PlaneTest::Before { or_at: false })),
        ("st_beforeorat", &[Geometry, Geometry, Text], &[], Test(PlaneTest::Before { or_at: true })),
        ("st_knn", TWO, &[Number, Flag], Action::Neighbours),
        ("st_geomfromtext", ONE, &[Crs], Parse(Marking::Parsed)),
        ("st_geomfromwkb", ONE, &[Crs], Parse(Marking::Parsed)),
        ("st_setsrid", &[Geometry, Crs], &[], Parse(Marking::KeepsEdges)),
        ("st_togeometry", ONE, &[Crs], Parse(Marking::Straight)),
        ("st_togeography", ONE, &[Crs], Parse(Marking::Spherical)),
        ("st_geogfromtext", ONE, &[], Parse(Marking::Spherical)),
        ("st_geogfromwkb", ONE, &[], Parse(Marking::Spherical)),
        ("st_geomfromgeojson", &[Text], &[], Action::FromGeoJson),
        ("st_asbinary", ONE, &[], Action::AsBinary),
        ("st_astext", ONE, &[], Action::AsText),
        ("st_asgeojson", ONE, &[Number], Action::AsGeoJson),
        ("st_srid", ONE, &[], Action::Srid),
        (
            "st_transform",
            &[Geometry, Crs],
            &[Crs, Only(true, "x is always the longitude")],
            Action::Transform,
        ),
        ("geometrytype", ONE, &[], Describe(Property::Type)),
        ("st_geometrytype", ONE, &[], Describe(Property::StandardType)),
        ("st_z", ONE, &[], Describe(Property::Z)),
        ("st_m", ONE, &[], Describe(Property::M)),
        ("st_startpoint", ONE, &[], Describe(Property::StartPoint)),
        ("st_endpoint", ONE, &[], Describe(Property::EndPoint)),
        ("st_isclosed", ONE, &[], Describe(Property::IsClosed)),
        ("st_numgeometries", ONE, &[], Describe(Property::NumGeometries)),
        ("st_geometryn", NUMBERED, &[], part(Selection::GeometryN)),
        ("st_exteriorring", ONE, &[], part(Selection::ExteriorRing)),
        ("st_interiorringn", NUMBERED, &[], part(Selection::InteriorRingN)),
        ("st_pointn", NUMBERED, &[], part(Selection::PointN)),
        ("st_multi", ONE, &[], part(Selection::Multi)),
        ("st_flipcoordinates", ONE, &[], part(Selection::FlipCoordinates)),
        ("st_dump", ONE, &[], Action::Dump),
        ("st_area", ONE, SPHERE, Action::Measure(Measure::Area)),
        ("st_length", ONE, SPHERE, Action::Measure(Measure::Length)),
        ("st_perimeter", ONE, SPHERE, Action::Measure(Measure::Perimeter)),
        ("st_isvalid", ONE, &[], Action::IsValid),
        ("st_isvalidreason", ONE, &[], Action::IsValidReason(delegated::reason_for_invalidity())),
        ("st_makeenvelope", &[Number, Number, Number, Number], &[Crs], Action::MakeEnvelope),
        ("st_envelope", ONE, &[], Action::Envelope),
        ("st_expand", NUMBERED, &[], Action::Envelope),
        ("st_centroid", ONE, &[], Action::Centroid(delegated::centroid())),
        ("st_buffer", NUMBERED, &[Style], Derive(Derivation::Buffer)),
        ("st_convexhull", ONE, &[], Derive(Derivation::ConvexHull)),
        ("st_simplify", NUMBERED, &[], Derive(Derivation::Simplify)),
        ("st_makevalid", ONE, &[], Derive(Derivation::MakeValid)),
        ("st_pointonsurface", ONE, &[], Derive(Derivation::PointOnSurface)),
        ("st_unaryunion", ONE, &[], Derive(Derivation::UnaryUnion)),
        ("st_intersection", TWO, &[], Overlay(SetOperation::Intersection)),
        ("st_difference", TWO, &[], Overlay(SetOperation::Difference)),
        ("st_symdifference", TWO, &[], Overlay(SetOperation::SymmetricDifference)),
        ("st_union", ONE, ONE, Gather(Gathering::Union)),
        ("st_collect", ONE, ONE, Gather(Gathering::Collect)),
        ("st_makeline", ONE, ONE, Gather(Gathering::MakeLine)),
    ]
}

pub(crate) fn plane_functions() -> &'static [Arc<ScalarUDF>] {
    use Parameter::*;
    static ALL: LazyLock<Vec<Arc<ScalarUDF>>> = LazyLock::new(|| {
        let own = entries().into_iter();
        let own =
            own.map(|(name, needed, optional, action)| PlaneFunction::new(name, needed, optional, action));
        let delegate = |delegated: Delegated, needed, optional| {
            let name = delegated.name().to_owned();
            PlaneFunction::new(&name, needed, optional, Action::Delegated(delegated))
        };
        let numbers: [(usize, &[Parameter]); 6] =
            [(2, &[Crs]), (3, &[Crs]), (3, &[Crs]), (4, &[Crs]), (2, &[Number, Number]), (3, &[])];
        let points = delegated::constructors().into_iter().zip(numbers);
        let points =
            points.map(|(point, (count, optional))| delegate(point, &[Number; 4][..count], optional));
        let accessors = delegated::accessors().map(|accessor| delegate(accessor, &[Geometry], &[]));
        own.chain(points).chain(accessors).map(|function| Arc::new(function.into())).collect()
    });
    &ALL
}

/// Bonsai's own function of a name that is listed.
pub(crate) fn plane_function(name: &str) -> Arc<ScalarUDF> {
    Arc::clone(plane_functions().iter().find(|function| function.name() == name).expect("it is listed"))
}

/// `ST_GeomFromWKB`, which takes any encoding.
pub(crate) fn parse_function() -> Arc<ScalarUDF> {
    plane_function("st_geomfromwkb")
}

/// The names of the predicates and distances.
pub(crate) fn plane_tests() -> impl Iterator<Item = &'static str> {
    let is_test = |function: &ScalarUDF| {
        PlaneFunction::of(function).is_some_and(|own| matches!(own.action, Action::Test(_)))
    };
    plane_functions().iter().filter(move |function| is_test(function)).map(|function| function.name())
}
