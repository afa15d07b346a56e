import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublisher;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;

/** Asks the service at the given address for a decision, rewards it with a chunked body, and prints both statuses. */
public class DefaultClient {
    static final HttpClient CLIENT = HttpClient.newHttpClient();

    public static void main(String[] arguments) throws Exception {
        String decision = "{\"context\": {\"x\": 1}, \"decision_id\": \"java\"}";
        byte[] reward = "{\"decision_id\": \"java\", \"reward\": 0.5}".getBytes();
        post(arguments[0] + "/v1/decisions", BodyPublishers.ofString(decision));
        post(arguments[0] + "/v1/rewards", BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(reward)));
    }

    static void post(String url, BodyPublisher body) throws Exception {
        HttpRequest request = HttpRequest.newBuilder(URI.create(url)).POST(body).build();
        System.out.println(CLIENT.send(request, BodyHandlers.discarding()).statusCode());
    }
}
