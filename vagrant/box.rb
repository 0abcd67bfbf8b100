# Which box the machine is made from. It comes from a file or a URL, and never from a catalogue.
class SitefitBox
  class Refused < Vagrant::Errors::VagrantError
    def initialize(message)
      @words = message
      super()
    end

    def error_message
      @words
    end
  end

  BUILD = "Run `sudo ./build-box`, and put the box_url and box_sha256 that it prints in the settings.".freeze

  def initialize(settings, settings_file)
    @file = settings_file
    @name = settings.fetch("box", "sitefit").to_s
    url = settings.fetch("box_url", "").to_s
    return if url.empty?

    @sha256 = settings["box_sha256"].to_s.downcase
    abort "#{@file} needs box_sha256, the 64 characters of the box's SHA-256." unless @sha256.match?(/\A\h{64}\z/)
    # Vagrant checks a box only as it adds it, so another checksum has to mean another box.
    @name = "sitefit-#{@sha256}"
    if url.start_with?("https://")
      @url = url
    elsif url.match?(%r{\A\w+://}) && !url.start_with?("file://")
      abort "#{@file} needs box_url to be a file's path or an https:// URL."
    else
      @url = @path = File.expand_path(url.sub(%r{\Afile://(/(?=\w:))?}, ""), File.dirname(@file))
    end
  end

  def configure(vm)
    vm.box = @name
    vm.box_check_update = false
    return unless @url

    # Given one URL, Vagrant would follow a catalogue found there, and skip the checksum.
    vm.box_url = [@url, @url]
    vm.box_download_checksum_type = "sha256"
    vm.box_download_checksum = @sha256
  end

  # Left to itself, Vagrant would look for a missing box in HashiCorp's catalogue.
  def require_for(machine)
    return if machine.box || machine.state.id != :not_created
    raise Refused, "#{@file} has no box_url, and Vagrant has no box called #{@name}.\n#{BUILD}" unless @url
    raise Refused, "#{@file} has a box_url that is no file: #{@path}\n#{BUILD}" if @path && !File.file?(@path)
  end
end
