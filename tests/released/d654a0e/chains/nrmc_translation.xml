<?xml version="1.0" encoding="UTF-8"?>
<!-- Translation-only motion correction for 3D cones. Gadgetron starts nrmc with the `python` on its PATH. -->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_core_readers</dll><classname>AcquisitionReader</classname></reader>
    <!-- Without this reader Gadgetron ends the scan, silently, at the first ECG waveform. -->
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute type="python" name="gadgets.transports.external" target="reconstruct"/>
      <configuration>
        <!-- Each property is an nrmc setting, or `preset`. -->
        <property name="motion" value="translation"/>
      </configuration>
    </external>
  </stream>
</configuration>
