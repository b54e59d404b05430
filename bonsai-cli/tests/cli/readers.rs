//! `read_csv` and its kin, and the formats of genomes and point clouds.

use crate::folder::Folder;

#[test]
fn duckdbs_options_are_taken() {
    let folder = Folder::with(&[
        ("a.dat", "7|'x|y'|?!\n% note\n8|z|1,5\n"),
        ("a.csv", "id,zip,day\n1,1000,20240131\n2,0999,20240201\n"),
        ("bad.csv", "id,x\n1,2\n2,3,4\n3,oops\n4\n"),
        ("words.csv", "Ada,Oslo\nBo,Rome\n"),
        ("a.json", "{\"id\":1,\"s\":{\"a\":1},\"n\":\"5\"}"),
    ]);
    let odd = "'a.dat', sep := '|', quote => '''', comment = '%', header = false, nullstr = ['?!'], decimal_separator = ','";
    for (sql, rows, note) in [
        (
            format!("SELECT c, b, a FROM read_csv({odd}, names = ['a', 'b', 'c'])").as_str(),
            ",x|y,7 1.5,z,8",
            "",
        ),
        (
            "SELECT max(id || zip), arrow_typeof(max(id)) FROM READ_CSV_AUTO(\"a.csv\", all_varchar = true)",
            "20999,Utf8",
            "",
        ),
        (
            "SELECT zip + 1, day FROM read_csv('a' || '.csv', types = {'zip': 'INTEGER'}, dateformat = '%Y%m%d')",
            "1001,2024-01-31 1000,2024-02-01",
            "",
        ),
        (
            "SELECT t.k / 2, c FROM read_csv('a.csv', columns = {'k': 'DOUBLE', 'b': 'TEXT', 'c': 'DATE'}) t",
            "0.5,2024-01-31 1.0,2024-02-01",
            "",
        ),
        ("SELECT count(*) FROM read_csv('words.csv', names = ['name', 'town'])", "2", ""),
        ("FROM read_csv('a.csv', skip = 2, header = false, sample_size = -1)", "2,0999,20240201", ""),
        (
            "FROM read_csv('bad.csv', ignore_errors = true, types = ['INT', 'INT'], null_padding = false)",
            "1,2",
            "rows with errors are skipped: 3",
        ),
        (
            "SELECT n + 1, length(s), gone FROM read_json('a.json', columns = {n: 'INT', s: 'VARCHAR', gone: 'DATE'})",
            "6,7,",
            "",
        ),
        ("SELECT count(*) FROM read_csv('a.csv') a, read_csv('a.csv', skip = 2, header = false) b", "2", ""),
    ] {
        folder.expect(sql, rows, note);
    }
    for (call, cause) in [
        ("read_csv('a.csv', hedaer = true)", "read_csv has no option hedaer"),
        ("read_csv('a.csv', delim = '||')", "must be one character"),
        ("read_csv('a.csv', dateformat = '%Q')", "must be a format"),
        ("read_csv('a.csv', types = {'zap': 'INT'})", "a type is given for column 'zap'"),
        ("read_csv('a.csv', types = {'zip': 'INTT'})", "there is no type INTT"),
        ("read_csv('a.csv', columns = {'a': 'INT'})", "there are 3 columns, but 1 names"),
        ("read_csv('a.csv', true)", "takes only options"),
        ("read_parquet([])", "needs a path"),
        ("read_json(NULL)", "is no path"),
    ] {
        folder.refuses(&format!("FROM {call}"), cause);
    }
}

#[test]
fn a_list_of_files_is_joined_by_name_and_pruned() {
    let folder = Folder::with(&[]);
    let copies = "COPY (SELECT 1 AS x, 'a' AS y) TO 'a.parquet'; COPY (SELECT 5::int AS x) TO 'b.dat' STORED AS PARQUET";
    assert_eq!(folder.rows(&format!("{copies}; FROM 'b.dat'")), "5");
    assert_eq!(
        folder.rows("SELECT * FROM read_parquet(['b.dat', '*.parquet'], filename = 'f') ORDER BY x"),
        "1,a,a.parquet 5,,b.dat"
    );
    assert!(
        folder
            .rows("EXPLAIN SELECT y FROM read_parquet(['b.dat', 'a.parquet']) WHERE x * x < 4")
            .contains("BonsaiParquetExec")
    );
}

#[test]
fn genome_tracks_keep_their_own_coordinates_and_join() {
    let folder = Folder::with(&[
        ("a.bed", "track name=x\r\n# c\r\n1\t0\t200\tearly one\t0.5\t+\r\n1\t200\t300\t.\t7\t.\r\n"),
        ("spaced.bed", "chrom start end\nchrX  5 9\n"),
        (
            "a.gff3",
            "##gff-version 3\n1\tlab\tgene\t200\t250\t1234567.89\t-\t.\tID=g%3B1;Alias=p,q;\n1\t.\tCDS\t1\t9\t.\t+\t2\t.\n##FASTA\n>1\nACGT\n",
        ),
        (
            "a.vcf",
            "##fileformat=VCFv4.3\n##INFO=<ID=DP,Number=1,Type=Integer,Description=\"\">\n##INFO=<ID=AF,Number=A,Type=Float,Description=\"\">\n\
             #CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tmum\n1\t200\t.\tA\tG,T\t.\tPASS\tDP=9;AF=0.1,0.2;DB\tGT:DP\t0/1:5\n\
             1\t201\trs1\tC\tT\t50\t.\tDP=4.5\tGT\t1/1\n",
        ),
    ]);
    for (sql, rows) in [
        (
            "SELECT chrom || '', b.end - start, name, score * 2, strand FROM 'a.bed' b",
            "1,200,early one,1.0,+ 1,100,,14.0,",
        ),
        ("FROM 'spaced.bed'", "chrX,5,9"),
        (
            "SELECT source, type, start, score, phase, attributes['ID'], attributes['Alias'] FROM 'a.gff3'",
            "lab,gene,200,1234567.89,,g;1,\"p,q\" ,CDS,1,,2,,",
        ),
        (
            "SELECT id, qual, info['DP'], info['AF'][2], info['DB'], samples['mum']['GT'] FROM 'a.vcf'",
            ",,9.0,0.2,true,0/1 rs1,50.0,4.5,,false,1/1",
        ),
        ("SELECT 1 FROM 'a.vcf', 'a.gff3'", "1 1 1 1"),
    ] {
        folder.expect(sql, rows, "");
    }
    let join = "SELECT pos, start FROM 'a.vcf' v JOIN 'a.bed' b ON v.chrom = b.chrom AND pos > start AND pos <= b.end ORDER BY 1";
    for setting in ["enabled = false", "force = true"] {
        assert_eq!(folder.rows(&format!("SET bonsai.{setting}; {join}")), "200,0 201,200");
    }
    assert!(folder.rows(&format!("SET bonsai.force = true; EXPLAIN {join}")).contains("BonsaiJoinExec"));
}

#[test]
fn a_point_cloud_has_a_column_for_each_property() {
    let header = |format| {
        format!(
            "ply\nformat {format} 1.0\nelement vertex 2\nproperty float x\nproperty double y\nproperty uchar red\nend_header\n"
        )
    };
    let folder = Folder::with(&[("a.ply", &(header("ascii") + "0.5 1 200\n2 3 100\n"))]);
    let vertex = |x: f32, y: f64, red: u8| [&x.to_be_bytes()[..], &y.to_be_bytes(), &[red]].concat();
    folder.write(
        "b.ply",
        [header("binary_big_endian").into_bytes(), vertex(0.5, 1.0, 200), vertex(2.0, 3.0, 100)].concat(),
    );
    for file in ["a.ply", "b.ply"] {
        folder.expect(&format!("SELECT x, y, red + red FROM '{file}'"), "0.5,1.0,400 2.0,3.0,200", "");
    }
    folder.expect("SELECT count(*) FROM '*.ply'", "4", "");
}

#[test]
fn a_broken_file_of_any_format_names_its_cause() {
    let vcf = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n";
    for (name, text, cause) in [
        ("a.bed", "1\t5\t9\n1\t5\n", "line 2 is not valid BED"),
        ("a.bed", "1\t9\t5\n", "it ends at 5, before its start at 9"),
        ("a.bed", "1\t1e3\t5\n", "must be whole numbers"),
        ("a.gff", "1\tlab\tgene\t1\n", "it needs nine cells"),
        ("a.gff", "1\tlab\tgene\t1\t2\t.\t+\t.\tgene_id \"g\"\n", "tag=value"),
        ("a.vcf", "BEGIN:VCARD\n", "no line before it starts with #CHROM"),
        ("a.vcf", &format!("{vcf}1\tx\t.\tA\tG\t.\t.\t.\n"), "'x' is no position"),
        ("a.vcf", &format!("{vcf}1\t5\t.\tA"), "at least eight cells"),
        (
            "a.ply",
            "ply\nformat ascii 1.0\nelement vertex 2\nproperty float x\nend_header\n1\n",
            "cannot read a.ply",
        ),
        ("a.xlsx", "id,x\n", "read it with read_csv"),
        ("a.xlsx", "PK\u{3}\u{4}", "Zip"),
        ("a.feather", "FEA1\0\0\0\0", "version 1 of Feather"),
    ] {
        Folder::with(&[(name, text)]).refuses(&format!("FROM '{name}'"), cause);
    }
}
