# Publishes the site to GitHub Pages. It has not been run on GitHub: see docs/site.md.
# These versions of the actions run on Node 20, which GitHub has deprecated. Raise each to its
# current major version before the first run.
name: pages

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: pages

jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update && sudo apt-get install -y fontconfig fonts-lmodern
      - run: make site TORCH=cpu
      - uses: actions/upload-pages-artifact@v3
        with:
          path: output/site

  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - id: deploy
        uses: actions/deploy-pages@v4
