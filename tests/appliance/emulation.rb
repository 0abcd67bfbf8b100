# Vagrant merges this, the Vagrantfile in its home, with the project's. It says how to emulate.

ssh_port, idle_port, qemus_end, our_end = ENV.fetch("EMULATION_PORTS").split.map(&:to_i)
folder = Dir.home
mac = "525400#{SecureRandom.hex(3)}".scan(/../).join(":")
mac = File.exist?("#{folder}/mac") ? File.read("#{folder}/mac") : mac.tap { File.write("#{folder}/mac", mac) }

# The bridge's cable leads to a UDP port on loopback, and not to a card of the host. Vagrant sets
# up the guest's side of either kind with the same code.
Vagrant.plugin("2").manager.config[:vm].prepend(Module.new do
  define_method(:network) do |type, **options|
    next super(type, **options) unless type.to_s == "public_network"

    super("private_network", **options.slice(:ip, :netmask), id: "bridge",
          **(options[:ip] ? {} : { type: "dhcp" }),
          libvirt__tunnel_type: "udp", libvirt__tunnel_port: our_end,
          libvirt__tunnel_local_port: qemus_end, libvirt__bus: "0x00", libvirt__slot: "0x11")
  end
end)

Vagrant.configure("2") do |config|
  config.vm.boot_timeout = 900
  config.vm.graceful_halt_timeout = 300
  config.ssh.host = "127.0.0.1"
  config.ssh.port = ssh_port
  # The provider looks for a card that libvirt knows of. This one leads nowhere, and comes last.
  config.vm.network "private_network", id: "idle", auto_config: false, mac: mac,
    libvirt__tunnel_type: "server", libvirt__tunnel_ip: "127.0.0.1",
    libvirt__tunnel_port: idle_port, libvirt__bus: "0x00", libvirt__slot: "0x12"
  config.vm.provider "libvirt" do |machine|
    machine.driver = "qemu"
    machine.uri = machine.system_uri = "qemu:///session"
    machine.qemu_use_session = machine.qemu_use_agent = true
    machine.mgmt_attach = false
    machine.storage_pool_path = "#{folder}/pool"
    machine.video_type = "none"
    machine.cpu_mode = "custom"
    machine.cpu_model = "Nehalem"
    [
      # Linux takes model 54 not to speculate, and so drops guards that are very slow to emulate.
      "-cpu", "Nehalem,model=54",
      "-set", "chardev.charserial0.logfile=#{folder}/serial.log",
      "-netdev", "user,id=nat,restrict=on,ipv6=off,hostfwd=tcp:127.0.0.1:#{ssh_port}-:22",
      "-device", "virtio-net-pci,netdev=nat,mac=#{mac},addr=0x10",
    ].each { |word| machine.qemuargs value: word }
  end
  before = "#{folder}/before-provisioning.sh"
  config.vm.provision "shell", path: before if File.exist?(before)
end
