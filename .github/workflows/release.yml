# A tag drafts a release. A run by hand only builds.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    name: ${{ matrix.platform }}
    runs-on: ${{ matrix.runner }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { platform: linux-x86_64, runner: ubuntu-22.04 }
          - { platform: linux-aarch64, runner: ubuntu-22.04-arm }
          - { platform: macos-aarch64, runner: macos-latest }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10"
      - name: Check that the tag is the version
        if: github.ref_type == 'tag'
        run: grep --quiet --line-regexp --fixed-strings "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml
      - name: Install Rust
        run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - name: Build the shell
        run: cargo build --locked --release --package bonsai-cli --package bonsai-index --features cluster,cranelift
      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          rust-toolchain: "1.95"
          manylinux: "2_28"
          args: --locked --release --manifest-path bonsai-python/Cargo.toml --target-dir target/wheel --out wheels
      - name: Run a job on both
        shell: bash
        run: |
          # shellcheck source=/dev/null
          source .ci/job.sh
          check "The shell" target/release/bonsai --quiet .ci/job.sql
          python -m pip install wheels/*.whl
          check_wheel python
      - name: Pack
        env:
          PLATFORM: ${{ matrix.platform }}
        run: |
          mkdir packed
          cp wheels/*.whl packed
          tar -czf "packed/bonsai-$PLATFORM.tar.gz" LICENSE README.md -C target/release bonsai
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: packed
          if-no-files-found: error

  draft:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          sha256sum -- *.whl *.tar.gz > SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --draft --generate-notes -- *
