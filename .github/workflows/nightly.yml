name: nightly

on:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:
    inputs:
      accept:
        description: Make the latest night the baseline first
        type: boolean
        default: false

# Two runs would each extend the same history, and one night would be lost.
concurrency: nightly

permissions:
  contents: read
  actions: read # for the artifacts of earlier runs

jobs:
  nightly:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      ROBUSTZ_CACHE: ${{ github.workspace }}/results/data
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # --against needs the baseline's commit
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make install
      - uses: actions/cache/restore@v5
        with:
          path: results/history
          key: history-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: history-
      - id: restore
        run: bash .github/restore-history
        env:
          GH_TOKEN: ${{ github.token }}
      - uses: actions/cache@v5
        with:
          path: results/data
          key: data-${{ hashFiles('configs/studies/*.toml') }}
      - if: inputs.accept
        run: .venv/bin/robustz accept --history results/history
      # Each night may get another processor, so the baseline is measured again beside the new code.
      - run: >
          .venv/bin/robustz nightly --history results/history --against @baseline
          --markdown results/verdict.md --junit results/junit.xml
      - if: always() && hashFiles('results/verdict.md') != ''
        run: cat results/verdict.md >> "$GITHUB_STEP_SUMMARY"
      # Saved after a regression too, which a plain cache step would skip.
      - if: always() && hashFiles('results/history/history.json') != ''
        uses: actions/cache/save@v5
        with:
          path: results/history
          key: history-${{ github.run_id }}-${{ github.run_attempt }}
      - if: always()
        uses: actions/upload-artifact@v6
        with:
          name: history
          path: |
            results/history
            results/junit.xml
      - name: Fail if the baseline was lost
        if: always() && steps.restore.outputs.lost == 'true'
        run: exit 1
