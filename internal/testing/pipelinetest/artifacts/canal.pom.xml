<?xml version="1.0" encoding="UTF-8"?>
<!-- Canal's server and its producer for Kafka. .ci/pipeline copies them, with what they depend on, into canal/. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>quota.test</groupId>
  <artifactId>canal</artifactId>
  <version>0</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>com.alibaba.otter</groupId>
      <artifactId>canal.server</artifactId>
      <version>1.1.7</version>
    </dependency>
    <dependency>
      <groupId>com.alibaba.otter</groupId>
      <artifactId>connector.kafka</artifactId>
      <version>1.1.7</version>
    </dependency>
  </dependencies>
</project>
