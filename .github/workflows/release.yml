# On a tag such as v0.2.0, publishes the packages and the image for x86-64 and ARM64.
name: release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        # The oldest runners, because a package needs a C library at least as new as its builder's.
        include:
          - { architecture: amd64, runner: ubuntu-22.04 }
          - { architecture: arm64, runner: ubuntu-22.04-arm }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Install Rust
        run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - name: Check that the tag is the version
        run: test "v$(cargo pkgid tofu-relay | sed 's/.*[#@]//')" = "$GITHUB_REF_NAME"
      - name: Make the packages
        run: cargo xtask dist
      - name: Install the package, and run the demo
        run: sudo apt-get install -y ./target/packages/*.deb && tofu-relay demo
      - name: Build the image, and run the demo
        env:
          ARCHITECTURE: ${{ matrix.architecture }}
        run: |
          docker build --tag "tofu-relay:$ARCHITECTURE" .
          docker run --rm "tofu-relay:$ARCHITECTURE" demo
          docker save --output "target/packages/image-$ARCHITECTURE.tar" "tofu-relay:$ARCHITECTURE"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.architecture }}
          path: target/packages
          if-no-files-found: error

  # Only this job may write, and it runs no code of the project or of its dependencies.
  publish:
    needs: build
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
      GH_REPO: ${{ github.repository }}
    steps:
      - uses: actions/download-artifact@v4
      - name: Publish the image
        run: |
          image=ghcr.io/${GITHUB_REPOSITORY,,} version=${GITHUB_REF_NAME#v}
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          for architecture in amd64 arm64; do
              docker load --input "$architecture/image-$architecture.tar"
              docker tag "tofu-relay:$architecture" "$image:$version-$architecture"
              docker push "$image:$version-$architecture"
          done
          tags=(--tag "$image:$version")
          [[ $version == *-* ]] || tags+=(--tag "$image:latest")
          docker buildx imagetools create "${tags[@]}" "$image:$version-amd64" "$image:$version-arm64"
      - name: Publish the packages
        run: |
          cat ./*/SHA256SUMS >SHA256SUMS
          flags=(--verify-tag --generate-notes)
          [[ $GITHUB_REF_NAME != *-* ]] || flags+=(--prerelease)
          gh release create "$GITHUB_REF_NAME" "${flags[@]}" ./*/*.deb ./*/*.tar.gz SHA256SUMS
