import ch.qos.logback.classic.Level;
import ch.qos.logback.classic.Logger;
import com.alibaba.otter.canal.connector.kafka.producer.CanalKafkaProducer;
import com.alibaba.otter.canal.instance.core.CanalMQConfig;
import com.alibaba.otter.canal.instance.manager.CanalInstanceWithManager;
import com.alibaba.otter.canal.instance.manager.model.Canal;
import com.alibaba.otter.canal.instance.manager.model.CanalParameter;
import com.alibaba.otter.canal.server.CanalMQStarter;
import com.alibaba.otter.canal.server.embedded.CanalServerWithEmbedded;
import java.io.FileReader;
import java.io.IOException;
import java.io.Reader;
import java.net.InetSocketAddress;
import java.util.List;
import java.util.Properties;
import org.slf4j.LoggerFactory;

/**
 * Runs Canal from its libraries, since its own launcher is not published as a Maven artifact. The
 * argument is a properties file.
 */
public final class RunCanal {
  private static final String INSTANCE = "media";

  public static void main(String[] args) throws IOException {
    ((Logger) LoggerFactory.getLogger(Logger.ROOT_LOGGER_NAME)).setLevel(Level.WARN);
    Properties settings = new Properties();
    try (Reader file = new FileReader(args[0])) {
      settings.load(file);
    }

    CanalServerWithEmbedded server = CanalServerWithEmbedded.instance();
    server.setCanalInstanceGenerator(name -> new Instance(settings));
    server.start();
    server.start(INSTANCE);

    CanalKafkaProducer producer = new CanalKafkaProducer();
    producer.init(settings);
    new CanalMQStarter(producer).start(INSTANCE);
  }

  private static final class Instance extends CanalInstanceWithManager {
    Instance(Properties settings) {
      super(describe(settings), "media\\..*");
      mqConfig = new CanalMQConfig();
      mqConfig.setTopic(settings.getProperty("topic"));
      mqConfig.setPartitionsNum(Integer.valueOf(settings.getProperty("partitions")));
      mqConfig.setPartitionHash(".*\\..*:$pk$");
    }
  }

  private static Canal describe(Properties settings) {
    int port = Integer.parseInt(settings.getProperty("database.port"));
    CanalParameter parameters = new CanalParameter();
    parameters.setDbAddresses(List.of(new InetSocketAddress("127.0.0.1", port)));
    parameters.setDbUsername(settings.getProperty("database.user"));
    parameters.setDbPassword(settings.getProperty("database.password"));
    parameters.setSlaveId(100L);
    parameters.setPositions(List.of("{\"journalName\":\"binlog.000001\",\"position\":4}"));
    parameters.setMetaMode(CanalParameter.MetaMode.MEMORY);
    parameters.setIndexMode(CanalParameter.IndexMode.MEMORY);
    parameters.setDetectingEnable(false);

    Canal canal = new Canal();
    canal.setId(1L);
    canal.setName(INSTANCE);
    canal.setCanalParameter(parameters);
    return canal;
  }
}
