import java.nio.ByteBuffer;
import java.util.stream.IntStream;
import java.util.zip.CRC32;
import java.util.zip.Deflater;

/** Direct buffers, zlib and the compilers all allocate outside the Java heap. */
public class Records {
    static long checksum(int seed) {
        ByteBuffer input = ByteBuffer.allocateDirect(8 * (1 + seed * 37 % 9000));
        while (input.hasRemaining()) {
            input.putLong((long) input.position() * seed % 1000);
        }
        ByteBuffer output = ByteBuffer.allocateDirect(input.capacity() + 100);
        Deflater deflater = new Deflater(1);
        deflater.setInput(input.flip());
        deflater.finish();
        deflater.deflate(output);
        deflater.end();
        CRC32 crc = new CRC32();
        crc.update(output.flip());
        return crc.getValue();
    }

    public static void main(String[] arguments) {
        System.out.println(IntStream.range(0, 1500).parallel().mapToLong(Records::checksum).sum());
    }
}
