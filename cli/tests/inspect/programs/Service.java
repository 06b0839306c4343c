import java.nio.ByteBuffer;
import java.util.ArrayList;

public class Service {
    static final ArrayList<ByteBuffer> kept = new ArrayList<>();

    static void remember() {
        kept.add(ByteBuffer.allocateDirect(1 << 20));
    }

    public static void main(String[] arguments) {
        for (int i = 0; i < 64; i++) remember();
    }
}
