const kept = [];

function remember() {
  kept.push(Buffer.alloc(1 << 20));
}

function serve() {
  for (let i = 0; i < 32; i++) remember();
}

serve();
process.reallyExit(0);
