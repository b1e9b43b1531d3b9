name: whitened
components: 48  # for each curve
width: ${regime.flow.width}
blocks: ${regime.flow.blocks}
