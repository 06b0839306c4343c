// A pipeline of multipliers and adders, for yosys to turn into gates.
module filter #(parameter TAPS = 6, WIDTH = 12) (
    input clock,
    input [WIDTH-1:0] sample,
    input [TAPS*WIDTH-1:0] weights,
    output [2*WIDTH-1:0] result
);
    reg [2*WIDTH*(TAPS+1)-1:0] sums;
    integer tap;

    always @(posedge clock) begin
        sums[0 +: 2*WIDTH] <= 0;
        for (tap = 0; tap < TAPS; tap = tap + 1)
            sums[2*WIDTH*(tap+1) +: 2*WIDTH] <=
                sums[2*WIDTH*tap +: 2*WIDTH] + sample * weights[WIDTH*tap +: WIDTH];
    end

    assign result = sums[2*WIDTH*TAPS +: 2*WIDTH];
endmodule
