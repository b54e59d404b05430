"""Specialist libraries. The mesh libraries' trees are built before the clock starts, and the others' after."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .measure import Call, Peer, Row
from .tables import CORNERS


def stack(table: Any, *names: str) -> Any:
    return np.column_stack([table[name].to_numpy() for name in names])


def scipy_pairs(*radii: float, norm: float = 2) -> Peer:
    """Counts the pairs within the last radius, and beyond any earlier one."""

    def prepare(tables: Mapping[str, Any]) -> Call:
        from scipy.spatial import cKDTree

        a, b = (stack(tables[name], "x", "y") for name in "ab")
        return lambda: [np.diff([0, *cKDTree(a).count_neighbors(cKDTree(b), radii, p=norm)])[-1]]

    return Peer("SciPy", prepare)


def scipy_nearest(tables: Mapping[str, Any]) -> Call:
    from scipy.spatial import cKDTree

    a, b = (stack(tables[name], "x", "y") for name in "ab")

    def run() -> Row:
        distances, _ = cKDTree(b, balanced_tree=False).query(a, k=5, workers=-1)
        return [distances.size, distances.sum()]

    return run


def numbers_of(table: Any) -> Any:
    return np.ascontiguousarray(table["v"].combine_chunks().flatten().to_numpy().reshape(len(table), -1))


def pykdtree_nearest(tables: Mapping[str, Any]) -> Call:
    from pykdtree.kdtree import KDTree

    are_vectors = "x" not in tables["a"].column_names
    a, b = (numbers_of(tables[name]) if are_vectors else stack(tables[name], "x", "y") for name in "ab")

    def run() -> Row:
        distances, _ = KDTree(b).query(a, k=5)
        return [distances.size, distances.sum(dtype="f8")]

    return run


def faiss_nearest(tables: Mapping[str, Any]) -> Call:
    import faiss

    a, b = (numbers_of(tables[name]) for name in "ab")

    def run() -> Row:
        squares, _ = faiss.knn(a, b, 5)
        return [squares.size, np.sqrt(squares).sum(dtype="f8")]

    return run


def on_unit_sphere(table: Any) -> Any:
    lat, lon = np.radians(stack(table, "lat", "lon")).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def scipy_globe(tables: Mapping[str, Any]) -> Call:
    from scipy.spatial import cKDTree

    def run() -> Row:
        tree = cKDTree(on_unit_sphere(tables["c"]))
        return [tree.count_neighbors(tree, 2 * np.sin(10 / 12742))]

    return run


def pykdtree_globe(tables: Mapping[str, Any]) -> Call:
    from pykdtree.kdtree import KDTree

    def run() -> Row:
        places = on_unit_sphere(tables["c"])
        # The nearest is the place itself.
        chords = KDTree(places).query(places, k=2)[0][:, 1]
        return [len(chords), 12742 * np.arcsin(chords / 2).sum()]

    return run


def rapidfuzz_pairs(tables: Mapping[str, Any]) -> Call:
    from rapidfuzz.distance import Levenshtein
    from rapidfuzz.process import cdist

    a, b = (tables[name]["name"].to_pylist() for name in "ab")

    def near(names: list[str]) -> int:
        edits = cdist(names, b, scorer=Levenshtein.distance, score_cutoff=2, dtype=np.uint8, workers=-1)
        return int(np.count_nonzero(edits <= 2))

    return lambda: [sum(near(a[start : start + 1000]) for start in range(0, len(a), 1000))]


def shapely_contains(tables: Mapping[str, Any]) -> Call:
    import shapely

    zones = shapely.from_wkb(tables["z"]["wkb"].to_pylist())
    points = shapely.points(stack(tables["p"], "x", "y"))

    def run() -> Row:
        found, _ = shapely.STRtree(points).query(zones, "contains")
        return [len(found), found.sum()]

    return run


def shapely_intersects(tables: Mapping[str, Any]) -> Call:
    import shapely

    a, b = (shapely.from_wkb(tables[name]["wkb"].to_pylist()) for name in "ab")
    return lambda: [len(shapely.STRtree(b).query(a, "intersects")[0])]


def vertices_and_faces(mesh: Any) -> tuple[Any, Any]:
    vertices = np.ascontiguousarray(stack(mesh, *CORNERS).reshape(-1, 3), "f4")
    return vertices, np.arange(len(vertices), dtype="i4").reshape(-1, 3)


def fcpw_scene(mesh: Any) -> Any:
    import fcpw

    (vertices, faces), scene = vertices_and_faces(mesh), fcpw.scene_3D()
    scene.set_object_count(1)
    scene.set_object_vertices(np.asfortranarray(vertices), 0)
    scene.set_object_triangles(np.asfortranarray(faces), 0)
    scene.build(fcpw.aggregate_type.bvh_surface_area, True)
    return scene


def fcpw_closest(tables: Mapping[str, Any]) -> Call:
    import fcpw

    scene, points = fcpw_scene(tables["m"]), np.asfortranarray(stack(tables["p"], *"xyz"), "f4")

    def run() -> Any:
        found = fcpw.interaction_3D_list()
        scene.find_closest_points(points, np.full(len(points), np.inf, "f4"), found)
        return lambda: [len(found), sum(closest.d for closest in found)]

    return run


def fcpw_rays(tables: Mapping[str, Any]) -> Call:
    import fcpw

    scene, rays = fcpw_scene(tables["m"]), tables["r"]
    origins, directions = (np.asfortranarray(stack(rays, *c), "f4") for c in ("xyz", ("dx", "dy", "dz")))

    def run() -> Any:
        found = fcpw.interaction_3D_list()
        scene.intersect(origins, directions, np.full(len(origins), np.inf, "f4"), found, False)

        def total() -> Row:
            hits = [hit.d for hit in found if hit.primitive_index >= 0]
            return [len(hits), sum(hits)]

        return total

    return run


def embree_rays(tables: Mapping[str, Any]) -> Call:
    from embreex import mesh_construction, rtcore_scene

    scene, rays = rtcore_scene.EmbreeScene(), tables["r"]
    mesh_construction.TriangleMesh(scene, *vertices_and_faces(tables["m"]))
    origins, directions = (np.ascontiguousarray(stack(rays, *c), "f4") for c in ("xyz", ("dx", "dy", "dz")))
    # The first ray builds the tree.
    scene.run(origins[:1], directions[:1])

    def run() -> Row:
        distances = scene.run(origins, directions, query="DISTANCE")
        hits = distances[distances < 1e30]
        return [len(hits), hits.sum(dtype="f8")]

    return run


def fcl_collisions(tables: Mapping[str, Any]) -> Call:
    import fcl

    def body(mesh: Any) -> Any:
        (vertices, faces), model = vertices_and_faces(mesh), fcl.BVHModel()
        model.beginModel(len(vertices), len(faces))
        model.addSubModel(vertices, faces)
        model.endModel()
        return fcl.CollisionObject(model, fcl.Transform())

    a, b = body(tables["a"]), body(tables["b"])
    return lambda: [fcl.collide(a, b, fcl.CollisionRequest(num_max_contacts=10**8), fcl.CollisionResult())]
